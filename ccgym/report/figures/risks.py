"""Figures of when, and in which rows, a risk budget is used."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ccgym.evaluation.results.results import Results, measurements_of
from ccgym.model.linalg import Array
from ccgym.report.figures import style
from ccgym.report.figures.style import BOUND, LITERAL, short
from ccgym.report.numbers import allowance, percent, with_schedules
from ccgym.report.sources import Names, NothingToDraw, Source, budget_place, budgets_of, finished, one_run

_LISTED_ROWS = 10
_POINTS = 60  # more make the lines unreadable
_EVENTS = {
    "episode": "episodes that break any limit",
    "row": "episodes that break the worst limit",
    "average": "episodes that break the worst limit\n(the allowance is for its average over time)",
    "step": "episodes that break any limit",
    "horizon": "episodes that break any limit\nin each {horizon}-step window",
}


def violations(results: Source, budget: str | int = 0, *, controllers: Names = None, ax: Axes | None = None) -> Figure:
    """The violation rate over time against the allowance, in the budget's own scope: row, step or window."""
    run = one_run(results)
    plant = run.plant
    place = budget_place(run, budget)
    names = finished(run, controllers)
    allowed = budgets_of(run)[place]
    span = measurements_of(run, names[0]).budgets[place].span
    is_by_window = allowed.per in ("horizon", "episode")
    looks = style.looks(run)
    rates = {name: _over_time(run, name, place) for name in names}
    known = np.flatnonzero(np.isfinite(rates[names[0]]))
    if not known.size:
        raise NothingToDraw(f"{allowed.name} is measured on whole windows, and an episode has none")
    ax = style.axes_for(ax, len(names) + 1)
    ends = []
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    # The steps that each rate covers lie between these.
    edges = np.arange(len(rates[names[0]]) + 1) * span - 0.5
    event = _EVENTS[allowed.per].format(horizon=plant.horizon)
    if is_by_window and len(rates[names[0]]) == 1:
        # A lone window shows nothing of time. So its steps are drawn, and it stands beside them.
        for name in names:
            _trace(ax, np.arange(span), measurements_of(run, name).counted_by_step(place)[:span], looks[name])
        edges = edges[-1] + span * np.array([0.05, 0.35])
        event = _EVENTS["step"]
        steps = range(0, span, 1 + span // 9)
        ax.set_xticks([*steps, edges.mean()], [*map(str, steps), "at any step"])
    # A mean over neighbours would hide the spike that decides a verdict.
    merged = -(-(len(edges) - 1) // _POINTS)
    starts = np.arange(0, len(edges) - merged, merged)  # the last point takes the remainder too
    times = (edges[starts] + np.append(edges[starts[1:]], edges[-1])) / 2
    last = min(known[-1] // merged, len(starts) - 1)
    for name in names:
        rate = np.fmax.reduceat(rates[name], starts)
        _trace(ax, times, rate, looks[name])
        ends.append(style.PointLabel(times[last], rate[last], short(name), looks[name].colour))
    ax.plot(edges[[0, -1]], [allowed.risk] * 2, **BOUND)
    ends.append(style.PointLabel(edges[-1], allowed.risk, f"allowed: {allowance(allowed.risk)}", BOUND["color"]))
    style.rate_axis(ax, "y", run.episodes, [allowed.risk], np.nanmax(list(rates.values())))
    unit = "windows" if is_by_window else "steps"
    across = "step" if merged == 1 else f"step (a point is the worst of {merged} {unit})"
    ax.set(xlabel=across, ylabel=event, xlim=(-0.5, edges[-1]))
    style.title(ax, f"{style.subject(plant.name, budgets_of(run), place)}: violations in {style.episodes_in([run])}")
    style.name_at_side(ax, ends)
    return style.figure_of(ax)


def _trace(ax: Axes, times: Array, rates: Array, look: style.LineStyle) -> None:
    # A step that is measured between two that are not has no line, so it needs its mark.
    every = 1 + len(rates) // 25 if np.isfinite(rates).all() else 1
    ax.plot(times, rates, color=look.colour, marker=look.marker, markersize=5, markevery=every, linewidth=1.3)


def _over_time(run: Results, name: str, place: int) -> Array:
    """By step or window; NaN where not measured. Its peak, or its average, is the rate of the plain episodes."""
    risks = measurements_of(run, name)
    positions, rates = risks.budgets[place], risks.evidence[place].rates
    if positions.budget.per != "average":
        return positions.over_time(rates)
    rows = positions.rows[positions.measured.any(axis=0)]
    return run[name].row_rates[:, rows[rates.argmax()] if rows.size else positions.rows[0]]


def risk_by_row(results: Source, budget: str | int = 0, *, controllers: Names = None, ax: Axes | None = None) -> Figure:
    """How often each controller breaks each row, averaged over time, for the ten most broken rows."""
    run = one_run(results)
    place = budget_place(run, budget)
    names = finished(run, controllers)
    entries = {entry["name"]: entry for entry in run.summary()["controllers"]}
    rows = [entries[name]["constraints"][place]["rows"] for name in names]
    rates = np.array([[row["rate"] or 0.0 for row in own] for own in rows])
    worst = rates.max(axis=0)
    if not worst.any():
        raise NothingToDraw(f"no limit of {budgets_of(run)[place].name} was found broken")
    shown = np.argsort(-worst, kind="stable")[: min(_LISTED_ROWS, np.count_nonzero(worst))]
    rates = rates[:, shown]
    ax = ax or style.new_figure(8, 2 + 0.27 * len(names)).subplots()
    shade = LogNorm(min(rates[rates > 0].min(), 0.01) / 3, 1)
    ax.pcolormesh(np.ma.masked_equal(rates, 0), norm=shade, cmap="Blues", edgecolors="white", linewidth=1)
    for (line, column), rate in np.ndenumerate(rates):
        ink = "#777777" if not rate else "white" if shade(rate) > 0.62 else "black"
        text = percent(float(rate)) if rate else "0"
        ax.text(column + 0.5, line + 0.5, text, ha="center", va="center", fontsize=8, color=ink, **LITERAL)
    labels = [short(with_schedules(rows[0][row]["name"]), 40) for row in shown]
    slant: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if len(shown) > 2 else {}
    ax.set_xticks(np.arange(len(shown)) + 0.5, labels, fontsize=9, **slant, **LITERAL)
    ax.set_yticks(np.arange(len(names)) + 0.5, [short(name) for name in names], fontsize=9, **LITERAL)
    ax.set_ylim(len(names), 0)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    rest = f"; these are the {len(shown)} most broken" if len(shown) < np.count_nonzero(worst) else ""
    ax.set_xlabel(f"{np.count_nonzero(worst)} of {len(worst)} limits broke at all{rest}", fontsize=9)
    subject = style.subject(run.plant.name, budgets_of(run), place)
    style.title(ax, f"{subject}: share of steps that break each limit")
    return style.figure_of(ax)
