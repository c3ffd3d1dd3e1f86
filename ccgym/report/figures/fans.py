"""The spread of trajectories over time, with their bounds."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ccgym.envs.judging import measured_steps
from ccgym.errors import InputError
from ccgym.evaluation.results.outcome import Outcome
from ccgym.evaluation.results.results import Results
from ccgym.model.constraints import interval_bounds, own_bounds, variables_read
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.report.figures import style
from ccgym.report.figures.style import BOUND, LITERAL, short
from ccgym.report.sources import Names, Source, chosen, finished, one_run

# As a share of the values. Round a constant path, a narrower axis would draw round-off as movement.
_LEAST_MARGIN = 1e-6
_EPISODES, _NUMBERS = 1000, 10_000_000  # the most that is read of one controller
_DEFAULT_VARIABLES = 4
_LEVELS = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)
_BANDS = {0: 0.13, 1: 0.2, 2: 0.28}  # the lower level of each, and its opacity
# A fan this many times as tall as the usual one would flatten the others on a common scale.
_OUTSIZED = 10


class _Fan(NamedTuple):
    levels: Array  # (levels, times); NaN once any episode has diverged
    is_input: bool

    @property
    def extent(self) -> tuple[float, float]:
        known = self.levels[np.isfinite(self.levels)]
        return (known.min(), known.max()) if known.size else (0.0, 0.0)


def trajectories(
    results: Source, variables: Names = None, *, controllers: Names = None, ax: Axes | None = None
) -> Figure:
    """Fans of the first 1,000 episodes, with a row for each controller and a column for each variable.

    variables: names of states and inputs. By default four, those in the most broken rows first.
    ax: draw one variable there, with the controllers on top of each other.
    """
    run = one_run(results)
    plant = run.plant
    names = finished(run, controllers)
    labels = [*plant.system.states, *plant.system.inputs]
    asked = None if variables is None else [labels.index(v) for v in chosen("variable", variables, labels)]
    if ax is not None and asked is not None and len(asked) > 1:
        raise InputError(f"one Axes holds one variable, but found {len(asked)}")
    episodes = min(run.episodes, _EPISODES, max(20, _NUMBERS // (len(labels) * (plant.steps + 1))))
    fans = {name: _fans(run[name], episodes) for name in names}
    shown = asked or _telling(run, fans, _DEFAULT_VARIABLES if ax is None else 1)
    sample = f"{episodes:,} episodes" if episodes == run.episodes else f"the first {episodes:,} episodes"
    bands = "median, middle 50% and 90%, and full range" if ax is None else "median and middle 90%"
    heading = f"{short(plant.name)}: {bands} of {sample}"
    if ax is not None:
        _overlay(style.axes_for(ax, 0), run, {name: fans[name][shown[0]] for name in names}, shown[0])
        ax.set_ylabel(_caption(plant, shown[0]).replace("\n", " "), **LITERAL)
        style.title(ax, heading)
        return style.figure_of(ax)

    figure = style.new_figure(max(8, 1.2 + 1.9 * len(shown)), 1.3 + (1.15 if len(names) > 3 else 1.7) * len(names))
    grid = figure.subplots(len(names), len(shown), squeeze=False)
    for column, variable in zip(grid.T, shown):
        _column(list(column), run, {name: fans[name][variable] for name in names}, variable)
    for first, name in zip(grid[:, 0], names):
        lost = "\n(diverged)" if np.isnan(run[name].costs).any() else ""
        first.set_ylabel(style.wrapped(short(name), 18) + lost, rotation=0, ha="right", va="center", **LITERAL)
    if len(shown) < len(labels):
        heading += f"; {len(shown)} of {len(labels)} variables"
    figure.suptitle(style.wrapped(heading, 100), x=0.01, ha="left", fontsize=10, **LITERAL)
    return figure


def _fans(outcome: Outcome, episodes: int) -> list[_Fan]:
    """Of each state, then each input. A fan ends at a divergence, since the survivors would flatter it."""
    with np.errstate(all="ignore"):
        states, inputs = (np.quantile(outcome.first(name, episodes), _LEVELS, axis=0) for name in ("states", "inputs"))
    # Axes cannot be scaled to the very largest floats.
    states, inputs = (np.where(np.abs(part) < 1e200, part, np.nan) for part in (states, inputs))
    return [_Fan(part[..., place], part is inputs) for part in (states, inputs) for place in range(part.shape[-1])]


def _telling(run: Results, fans: dict[str, list[_Fan]], count: int) -> list[int]:
    """The variables in the most broken rows, then the constrained ones that move most."""
    plant = run.plant
    n = run.plant.system.n
    broken = np.max([np.nan_to_num(run[name].row_rates).max(axis=0) for name in fans], axis=0)
    worst = np.full(n + plant.system.m, -1.0)
    for limit, rate in zip(plant.limits, broken):
        read = variables_read(limit, n, plant.system.m, plant.horizon)
        worst = np.where(read, np.maximum(worst, rate), worst)
    moves = np.median([[np.ptp(fan.extent) for fan in own] for own in fans.values()], axis=0)
    ranked = sorted(range(len(worst)), key=lambda variable: (-worst[variable], -moves[variable]))
    other_kind = next(variable for variable in ranked if (variable < n) != (ranked[0] < n))
    return sorted(list(dict.fromkeys([ranked[0], other_kind, *ranked]))[:count])


def _bounds(plant: Scenario, variable: int) -> list[float]:
    return [side[variable] for side in interval_bounds(plant.limits, plant.system.n, plant.system.m)]


def _caption(plant: Scenario, variable: int) -> str:
    """With the bounds, which may be too far away to be drawn."""
    low, high = _bounds(plant, variable)
    sides = [f"{sign} {edge:.4g}" for sign, edge in (("≥", low), ("≤", high)) if np.isfinite(edge)]
    name = short([*plant.system.states, *plant.system.inputs][variable], 20)
    return "\n".join(filter(None, [name, f"within ±{high:.4g}" if sides and low == -high else ", ".join(sides)]))


def _stage_bounds(plant: Scenario, variable: int) -> list[tuple[Array, float]]:
    """The times and the value of each bound that holds at some stages only."""
    n = plant.system.n
    m = plant.system.m
    found = []
    for limit, measured in zip(plant.limits, measured_steps(plant, plant.steps).T):
        if limit.tied and not limit.on_window:
            # An input is drawn across its step. A row on a state reads x(t) or x(t+1).
            shift = 0.5 if variable >= n else float(limit.H[..., n + m :].any())
            found += [(np.flatnonzero(measured) + shift, edge) for edge in own_bounds(limit, variable, n, m)]
    return found


def _draw(ax: Axes, fan: _Fan, colour: str, bands: Iterable[int] = tuple(_BANDS)) -> None:
    # An input holds until the next step.
    levels = np.column_stack([fan.levels, fan.levels[:, -1]]) if fan.is_input else fan.levels
    times = np.arange(levels.shape[1])
    for band in bands:
        ax.fill_between(
            times,
            levels[band],
            levels[-1 - band],
            step="post" if fan.is_input else None,
            color=colour,
            alpha=_BANDS[band],
            linewidth=0,
            rasterized=len(times) > 200,
        )
    ax.plot(times, levels[3], color=colour, linewidth=1.2, drawstyle="steps-post" if fan.is_input else "default")


def _frame(axes: list[Axes], plant: Scenario, variable: int, fans: list[_Fan]) -> None:
    """Give the axes one scale, which takes in the fans and the bounds near them, and draw the bounds."""
    low = min(fan.extent[0] for fan in fans)
    high = max(fan.extent[1] for fan in fans)
    lasting = [edge for edge in _bounds(plant, variable) if np.isfinite(edge)]
    staged = _stage_bounds(plant, variable)
    reach = (high - low) or np.inf
    near = [edge for edge in [*lasting, *(edge for _, edge in staged)] if low - reach <= edge <= high + reach]
    low = min([low, *near])
    high = max([high, *near])
    margin = max(0.07 * (high - low), _LEAST_MARGIN * abs(high)) or 1.0
    for ax in axes:
        for edge in lasting:
            ax.axhline(edge, **BOUND)
        for times, edge in staged:
            ax.plot(times, np.full(len(times), edge), "_", color=BOUND["color"], markersize=9, mew=1.5)
        ax.set(xlim=(0, 1.02 * plant.steps), ylim=(low - margin, high + margin))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _column(axes: list[Axes], run: Results, fans: dict[str, _Fan], variable: int) -> None:
    looks = style.looks(run)
    heights = sorted(height for fan in fans.values() if (height := np.ptp(fan.extent)))
    usual = heights[(len(heights) - 1) // 2] if heights else 0.0
    bounds = [abs(edge) for edge in _bounds(run.plant, variable) if np.isfinite(edge)]
    together = []
    for ax, (name, fan) in zip(axes, fans.items()):
        _draw(style.axes_for(ax, 0), fan, looks[name].colour)
        ax.tick_params(labelsize=8, labelbottom=ax is axes[-1])
        ax.yaxis.set_major_locator(MaxNLocator(3))
        ax.yaxis.get_offset_text().set_fontsize(8)
        if np.ptp(fan.extent) > _OUTSIZED * max([usual, *bounds]):
            _frame([ax], run.plant, variable, [fan])
            ax.text(0.04, 0.97, "own scale", transform=ax.transAxes, va="top", fontsize=8, style="italic")
        else:
            together.append((ax, fan))
    _frame([ax for ax, _ in together], run.plant, variable, [fan for _, fan in together])
    axes[0].set_title(_caption(run.plant, variable), fontsize=9, **LITERAL)
    axes[-1].set_xlabel("step", fontsize=9)


def _overlay(ax: Axes, run: Results, fans: dict[str, _Fan], variable: int) -> None:
    looks = style.looks(run)
    ends = []
    for name, fan in fans.items():
        _draw(ax, fan, looks[name].colour, [1])
        for last in np.flatnonzero(np.isfinite(fan.levels[3]))[-1:]:
            ends.append(style.End(last + fan.is_input, fan.levels[3, last], short(name), looks[name].colour))
    _frame([ax], run.plant, variable, list(fans.values()))
    ax.set_xlabel("step")
    style.name_at_side(ax, ends)
