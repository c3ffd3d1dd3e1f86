"""The spread of trajectories over time, with their bounds."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccgym.errors import InputError
from ccgym.evaluation.results.outcome import Outcome
from ccgym.evaluation.results.results import Results
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.report.figures import style
from ccgym.report.figures.frames import caption, finish_column, frame, time_axis, time_label
from ccgym.report.figures.signals import Signal, bounds_on, forecasts_and_prices, signals_of, worst_rates
from ccgym.report.figures.style import BOUND, LITERAL, short
from ccgym.report.sources import Names, Source, chosen, finished, one_run

_EPISODES, _NUMBERS = 1000, 10_000_000  # the most that is read of one controller
_DEFAULT_VARIABLES = 4
_MOST_SCHEDULES = 6  # the most forecasts and prices that are drawn
_SCHEDULE_HEIGHT = 0.6
_LEVELS = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)
_BANDS = {0: 0.13, 1: 0.2, 2: 0.28}  # the lower level of each, and its opacity
# A fan this many times as tall as the usual one would flatten the others on a common scale.
_OUTSIZED = 10
# Axes cannot be scaled to the very largest floats.
_LARGEST_DRAWN = 1e200


class Fan(NamedTuple):
    levels: Array  # (levels, times); NaN once any episode has diverged
    is_held: bool

    @classmethod
    def of(cls, levels: Array, signal: Signal) -> "Fan":
        return cls(np.where(np.abs(levels) < _LARGEST_DRAWN, levels, np.nan), signal.is_held)

    @property
    def extent(self) -> tuple[float, float]:
        known = self.levels[np.isfinite(self.levels)]
        return (known.min(), known.max()) if known.size else (0.0, 0.0)


def trajectories(
    results: Source, variables: Names = None, *, controllers: Names = None, ax: Axes | None = None
) -> Figure:
    """Fans of the first 1,000 episodes, with a row for each controller and a column for each variable.

    variables: names of states, inputs and outputs. By default four, those in the most broken rows first.
    ax: draw one variable there, with the controllers on top of each other.
    """
    run = one_run(results)
    plant = run.plant
    names = finished(run, controllers)
    signals = signals_of(plant)
    labels = [signal.name for signal in signals]
    asked = None if variables is None else [labels.index(v) for v in chosen("variable", variables, labels)]
    if ax is not None and asked is not None and len(asked) > 1:
        raise InputError(f"one Axes holds one variable, but found {len(asked)}")
    available = min(run[name].episodes for name in names)
    episodes = min(available, _EPISODES, max(20, _NUMBERS // (len(labels) * (plant.steps + 1))))
    fans = {name: _fans(run[name], signals, episodes) for name in names}
    shown = asked or _default_variables(run, signals, fans, _DEFAULT_VARIABLES if ax is None else 1)
    sample = f"{episodes:,} episodes" if episodes == run.episodes else f"the first {episodes:,} episodes"
    bands = "median, middle 50% and 90%, and full range" if ax is None else "median and middle 90%"
    heading = f"{short(plant.name)}: {bands} of {sample}"
    if ax is not None:
        _overlay(style.axes_for(ax, 0), run, {name: fans[name][shown[0]] for name in names}, signals[shown[0]])
        ax.set_ylabel(caption(plant, signals[shown[0]]).replace("\n", " "), **LITERAL)
        style.title(ax, heading)
        return style.figure_of(ax)

    beneath = dict(list(forecasts_and_prices(plant).items())[:_MOST_SCHEDULES])
    heights = [1.15 if len(names) > 3 else 1.7] * len(names) + [_SCHEDULE_HEIGHT] * len(beneath)
    figure = style.new_figure(max(8, 1.2 + 1.9 * len(shown)), 1.3 + sum(heights))
    grid = figure.subplots(len(heights), len(shown), squeeze=False, height_ratios=heights)
    for column, variable in zip(grid.T, shown):
        _column(list(column), run, {name: fans[name][variable] for name in names}, signals[variable])
        for axes, values in zip(column[len(names) :], beneath.values()):
            _draw_schedule(axes, plant, values)
        finish_column(list(column), plant, signals[variable])
    lost = ["\n(diverged)" if np.isnan(run[name].costs).any() else "" for name in names] + [""] * len(beneath)
    for first, name, remark in zip(grid[:, 0], [*names, *beneath], lost):
        first.set_ylabel(style.wrapped(short(name), 18) + remark, rotation=0, ha="right", va="center", **LITERAL)
    if len(shown) < len(labels):
        heading += f"; {len(shown)} of {len(labels)} variables"
    figure.suptitle(style.wrapped(heading, 100), x=0.01, ha="left", fontsize=10, **LITERAL)
    return figure


@np.errstate(all="ignore")
def _fans(outcome: Outcome, signals: list[Signal], episodes: int) -> list[Fan]:
    """A fan ends at a divergence, since the survivors would flatter it."""
    states = outcome.first("states", episodes)
    inputs = outcome.first("inputs", episodes)
    return [Fan.of(np.quantile(signal.of(states, inputs), _LEVELS, axis=0), signal) for signal in signals]


def _default_variables(run: Results, signals: list[Signal], fans: dict[str, list[Fan]], count: int) -> list[int]:
    """The variables in the most broken rows, then outputs and the constrained ones that move most."""
    broken = np.max([np.nan_to_num(run[name].row_rates).max(axis=0) for name in fans], axis=0)
    worst = worst_rates(run.plant, signals, broken)
    moves = np.median([[np.ptp(fan.extent) for fan in own] for own in fans.values()], axis=0)
    is_input = [signal.kind == "input" for signal in signals]
    is_output = [signal.kind == "output" for signal in signals]
    ranked = sorted(range(len(signals)), key=lambda k: (-worst[k], not is_output[k], -moves[k]))
    other_kind = next(k for k in ranked if is_input[k] != is_input[ranked[0]])
    if any(is_output):  # then states that no limit reads are of no interest
        ranked = [k for k in ranked if worst[k] >= 0 or is_input[k] or is_output[k]]
    shown = list(dict.fromkeys([ranked[0], other_kind, *ranked]))[:count]
    return sorted(shown, key=lambda k: (not is_output[k], k))


def _draw_schedule(ax: Axes, plant: Scenario, values: Array) -> None:
    style.axes_for(ax, 0).stairs(values, np.arange(plant.steps + 1), baseline=None, color=BOUND["color"])
    ax.margins(y=0.2)
    time_axis(ax, plant)


def draw_fan(ax: Axes, fan: Fan, colour: str, bands: Mapping[int, float] = _BANDS, fill: str | None = None) -> None:
    """The middle level as a line, and bands between levels that are equally far from it."""
    # An input holds until the next step.
    levels = np.column_stack([fan.levels, fan.levels[:, -1]]) if fan.is_held else fan.levels
    times = np.arange(levels.shape[1])
    for band, opacity in bands.items():
        ax.fill_between(
            times,
            levels[band],
            levels[-1 - band],
            step="post" if fan.is_held else None,
            color=fill or colour,
            alpha=opacity,
            linewidth=0,
            rasterized=len(times) > 200,
        )
    middle = levels[len(levels) // 2]
    ax.plot(times, middle, color=colour, linewidth=1.2, drawstyle="steps-post" if fan.is_held else "default")


def _extent(fans: Iterable[Fan]) -> tuple[float, float]:
    lows, highs = zip(*(fan.extent for fan in fans))
    return min(lows), max(highs)


def _column(axes: list[Axes], run: Results, fans: dict[str, Fan], signal: Signal) -> None:
    looks = style.looks(run)
    heights = sorted(height for fan in fans.values() if (height := np.ptp(fan.extent)))
    usual = heights[(len(heights) - 1) // 2] if heights else 0.0
    bounds = [abs(edge) for edge in bounds_on(run.plant, signal)[:2] if np.isfinite(edge)]
    together = []
    for ax, (name, fan) in zip(axes, fans.items()):
        draw_fan(style.axes_for(ax, 0), fan, looks[name].colour)
        if np.ptp(fan.extent) > _OUTSIZED * max([usual, *bounds]):
            frame([ax], run.plant, signal, fan.extent)
            ax.text(0.04, 0.97, "own scale", transform=ax.transAxes, va="top", fontsize=8, style="italic")
        else:
            together.append((ax, fan))
    frame([ax for ax, _ in together], run.plant, signal, _extent(fan for _, fan in together))


def _overlay(ax: Axes, run: Results, fans: dict[str, Fan], signal: Signal) -> None:
    looks = style.looks(run)
    ends = []
    for name, fan in fans.items():
        draw_fan(ax, fan, looks[name].colour, {1: _BANDS[1]})
        for last in np.flatnonzero(np.isfinite(fan.levels[3]))[-1:]:
            ends.append(style.PointLabel(last + fan.is_held, fan.levels[3, last], short(name), looks[name].colour))
    frame([ax], run.plant, signal, _extent(fans.values()))
    ax.set_xlabel(time_label(run.plant))
    style.name_at_side(ax, ends)
