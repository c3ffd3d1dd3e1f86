"""What surrounds a signal's paths: its bounds, its reference, its caption and the axis of time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from ccgym.model.scenario import Scenario
from ccgym.report.figures.signals import Signal, bounds_on, reference_of
from ccgym.report.figures.style import BOUND, LITERAL, short

# As a share of the values. Round a constant path, a narrower axis would draw round-off as movement.
_LEAST_MARGIN = 1e-6
_TICKS = 6


def caption(plant: Scenario, signal: Signal) -> str:
    """With the constant bounds, which may be too far away to be drawn."""
    low, high = bounds_on(plant, signal)[:2]
    sides = [f"{sign} {edge:.4g}" for sign, edge in (("≥", low), ("≤", high)) if np.isfinite(edge)]
    name = short(signal.name, 20)
    return "\n".join(filter(None, [name, f"within ±{high:.4g}" if sides and low == -high else ", ".join(sides)]))


def frame(axes: list[Axes], plant: Scenario, signal: Signal, extent: tuple[float, float]) -> None:
    """Give the axes one scale, which takes in the extent and the bounds near it, and draw the bounds."""
    bounds = bounds_on(plant, signal)
    reference = reference_of(plant, signal)
    constant = [edge for edge in (bounds.low, bounds.high) if np.isfinite(edge)]
    others = [edges for _, edges in [*bounds.staged, *bounds.moving]]
    marks = np.concatenate([constant, *others, [] if reference is None else reference])
    low, high = extent
    reach = (high - low) or np.inf
    near = marks[(low - reach <= marks) & (marks <= high + reach)]
    low = near.min(initial=low)
    high = near.max(initial=high)
    margin = max(0.07 * (high - low), _LEAST_MARGIN * abs(high)) or 1.0
    for ax in axes:
        for edge in constant:
            ax.axhline(edge, **BOUND)
        for times, edges in bounds.staged:
            ax.plot(times, edges, "_", color=BOUND["color"], markersize=9, mew=1.5)
        for times, edges in bounds.moving:
            if np.count_nonzero(np.diff(edges)) > len(edges) / 2 and np.isfinite(edges).all():
                ax.plot(times, edges, **BOUND)
                continue
            # A stretch for each value, so that one between two times without a bound shows too.
            ax.plot(np.add.outer(times, [-0.5, 0.5]).ravel(), np.repeat(edges, 2), **BOUND)
        if reference is not None:
            drawstyle = "steps-post" if signal.is_held else "default"
            ax.plot(reference, color=BOUND["color"], linestyle=":", linewidth=1.3, drawstyle=drawstyle)
        ax.set_ylim(low - margin, high + margin)
        time_axis(ax, plant)


def time_axis(ax: Axes, plant: Scenario) -> None:
    """Data are in steps. The labels are in the scenario's time, and fall on whole or half periods."""
    dt = plant.system.dt or 1.0
    ax.set_xlim(0, 1.02 * plant.steps)
    period = plant.period or 0
    if 1 < period <= plant.steps:
        halves = period % 2 == 0 and 2 * plant.steps <= _TICKS * period
        spacing: float = period / 2 if halves else period * -(-plant.steps // (_TICKS * period))
    else:
        round_times = MaxNLocator(_TICKS - 1, integer=dt == 1, steps=[1, 2, 5, 10]).tick_values(0, plant.steps * dt)
        spacing = (round_times[1] - round_times[0]) / dt
    ax.xaxis.set_major_locator(MultipleLocator(spacing))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda step, _: f"{step * dt:g}"))


def time_label(plant: Scenario) -> str:
    return f"time (a step is {plant.system.dt:g})" if plant.system.dt else "step"


def finish_column(axes: list[Axes], plant: Scenario, signal: Signal) -> None:
    """Small ticks, the caption above and the time beneath."""
    for ax in axes:
        ax.tick_params(labelsize=8, labelbottom=ax is axes[-1])
        ax.yaxis.set_major_locator(MaxNLocator(3))
        ax.yaxis.get_offset_text().set_fontsize(8)
        if plant.timetable.rhythm.span > 1:
            ax.grid(axis="x", color="#e8e8e8", linewidth=0.7)
            ax.set_axisbelow(True)
    axes[0].set_title(caption(plant, signal), fontsize=9, **LITERAL)
    axes[-1].set_xlabel(time_label(plant), fontsize=9)
