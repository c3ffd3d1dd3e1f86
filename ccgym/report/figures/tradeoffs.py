"""Figures of cost and measured risk, for one run or along a sweep."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccgym.errors import InputError, suggestion
from ccgym.evaluation.commands import toml_text
from ccgym.evaluation.results.results import Results
from ccgym.evaluation.results.summary import ControllerSummary, RunSummary, finding_of
from ccgym.evaluation.statistics.intervals import ends_of
from ccgym.evaluation.studies.sweeps import Sweep
from ccgym.model.linalg import Array
from ccgym.report.figures import style
from ccgym.report.figures.style import BOUND, LITERAL, short
from ccgym.report.numbers import SOLVER_TOLERANCE, allowance, plain, rounded_down
from ccgym.report.sources import Names, NothingToDraw, Source, budget_place, budgets_of, chosen, loaded, one_run
from ccgym.report.table import baseline_is_constant

_VIEWS = ("tradeoff", "cost", "risk")
_SCOPES = {
    "row": "of the worst limit at its worst step",
    "step": "at the worst step",
    "horizon": "in the worst window",
    "episode": "of whole episodes",
    "average": "of the worst limit, averaged over time",
}


class _Measured(NamedTuple):
    """For each controller, an array (3, runs) of values, lows and highs, with NaN for what is not known."""

    intervals: dict[str, Array]
    label: str
    negligible: float = 0.0  # the size of round-off
    origin: float = 0.0  # what was taken off every value


def cost_against_risk(
    results: Source, budget: str | int = 0, *, controllers: Names = None, ax: Axes | None = None
) -> Figure:
    """Each controller's cost against its measured risk, with both 95% intervals and the verdict.

    The cost is the paired difference to the baseline, whose interval is the one that tells controllers apart.
    """
    run = one_run(results)
    return _tradeoff([run], budget, controllers, ax, style.episodes_in([run]))


def curves(
    sweep: Source, budget: str | int = 0, *, show: str = "tradeoff", controllers: Names = None, ax: Axes | None = None
) -> Figure:
    """Each controller's curve along a sweep.

    show: "tradeoff" is cost against measured risk; "cost" and "risk" are each against the swept value.
    """
    if not isinstance(found := loaded(sweep), Sweep):
        raise InputError("expected a sweep but found one run; use cost_against_risk")
    if show not in _VIEWS:
        raise InputError(f"show: found {show!r}; {suggestion(str(show), _VIEWS)}")
    runs = found.results
    about = f"over {short(found.key)}, {style.episodes_in(runs)} a point"
    if show == "tradeoff":
        order = np.argsort(_positions(found.values), kind="stable")
        return _tradeoff([runs[k] for k in order], budget, controllers, ax, about, _are_numbers(found.values))
    return _against_values(found, None if show == "cost" else budget, controllers, ax, about)


def _tradeoff(
    runs: Sequence[Results], budget: str | int, asked: Names, ax: Axes | None, about: str, joined: bool = False
) -> Figure:
    summaries = [run.summary() for run in runs]
    places = [budget_place(run, budget) for run in runs]
    costs = _costs(summaries)
    rates = _rates(runs, summaries, places)
    ax, ends = _draw(ax, runs[0], asked, rates.intervals, costs.intervals, joined)
    risks = {budgets_of(run)[place].risk for run, place in zip(runs, places)}
    style.rate_axis(ax, "x", runs[0].episodes, [*risks, *_searched(summaries, places)], _largest(rates))
    if len(risks) == 1:
        (risk,) = risks
        ax.axvline(risk, **BOUND)
        ax.axvspan(risk, ax.get_xlim()[1], color="#f3f3f3", zorder=0)
        at_top = ax.get_xaxis_transform()
        text = f"allowed: {allowance(risk)}"
        ax.annotate(text, (risk, 1), (-4, -1), at_top, "offset points", ha="right", va="top", fontsize=9, **LITERAL)
    more = []
    if len(runs) == 1 and (bound := summaries[0].get("bound")) is not None:
        ax.axhline(bound - costs.origin, color=BOUND["color"], linestyle=":")
        more.append(
            style.PointLabel(
                ax.get_xlim()[1], bound - costs.origin, f"lower bound: {rounded_down(bound)}", BOUND["color"]
            )
        )
    _cost_axis(ax, costs, ends, *(end.y for end in more))
    ax.set_xlabel(rates.label)
    if len(runs) == 1:
        entries = [entry for entry in summaries[0]["controllers"] if entry["name"] in ends]
        for name, verdict in ((e["name"], finding_of(e["constraints"][places[0]])) for e in entries):
            ends[name] = ends[name]._replace(text=f"{ends[name].text}: {verdict}")
    subject = style.subject(runs[0].plant.name, budgets_of(runs[0]), places[0])
    return _finish(ax, f"{subject}: {about}, 95% intervals", runs[0], asked, ends, *more)


def _against_values(sweep: Sweep, budget: str | int | None, asked: Names, ax: Axes | None, about: str) -> Figure:
    runs = sweep.results
    positions = _positions(sweep.values)
    order = np.argsort(positions, kind="stable")
    runs = [runs[k] for k in order]
    x = positions[order]
    summaries = [run.summary() for run in runs]
    subject = short(runs[0].plant.name)
    places = [] if budget is None else [budget_place(run, budget) for run in runs]
    measured = _rates(runs, summaries, places) if places else _costs(summaries)
    across = dict.fromkeys(runs[0], np.tile(x, (3, 1)))
    # Words have no order, so nothing lies between them.
    ax, ends = _draw(ax, runs[0], asked, across, measured.intervals, joined=_are_numbers(sweep.values))
    if x[0] > 0 and x[-1] >= 20 * x[0]:
        ax.set_xscale("log")
        ax.minorticks_off()
    if len(x) <= 8 or not _are_numbers(sweep.values):
        labels = [short(toml_text(sweep.values[k]), 16) for k in order]
        ax.set_xticks(x, labels, rotation=30 * (sum(map(len, labels)) > 36), **LITERAL)
    ax.set_xlabel(short(sweep.key), **LITERAL)
    more = []
    if places:
        risks = [budgets_of(run)[place].risk for run, place in zip(runs, places)]
        ax.plot(x, risks, marker="_", **BOUND)
        more.append(style.PointLabel(x[-1], risks[-1], "allowed", BOUND["color"]))
        style.rate_axis(ax, "y", runs[0].episodes, [*risks, *_searched(summaries, places)], _largest(measured))
        ax.set_ylabel(measured.label)
        subject = style.subject(subject, budgets_of(runs[0]), places[0])
    else:
        _cost_axis(ax, measured, ends)
    return _finish(ax, f"{subject}: {about}, 95% intervals", runs[0], asked, ends, *more)


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) and np.isfinite(value) for value in values)


def _positions(values: Sequence[Any]) -> Array:
    return np.array(values if _are_numbers(values) else range(len(values)), dtype=float)


def _intervals(
    summaries: Sequence[RunSummary], read: Callable[[int, ControllerSummary], Sequence[float | None]]
) -> dict[str, Array]:
    """`read` gives (value, low, high) from a run's place and the entry of a controller that ran."""
    return {
        entries[0]["name"]: np.array(
            [read(k, entry) if entry["status"] == "ok" else [None] * 3 for k, entry in enumerate(entries)], dtype=float
        ).T
        for entries in zip(*(summary["controllers"] for summary in summaries))
    }


def _costs(summaries: Sequence[RunSummary]) -> _Measured:
    """Paired with the baseline, unless that moves along the sweep and would bend every curve with it."""
    baselines = {
        next(((e["name"], e["cost"]["mean"] or 0.0) for e in s["controllers"] if e["name"] == s["baseline"]), None)
        for s in summaries
    }
    baseline = baselines.pop() if len(baselines) == 1 and len(summaries[0]["controllers"]) > 1 else None
    if baseline and baseline_is_constant([entry for s in summaries for entry in s["controllers"]], baseline[0]):
        baseline = None

    def read(_: int, entry: ControllerSummary) -> Sequence[float | None]:
        if baseline and entry["name"] == baseline[0]:
            return [0.0] * 3
        return ends_of(entry["cost_difference"] if baseline else entry["cost"])

    label = "cost per episode"
    if not baseline:
        return _Measured(_intervals(summaries, read), label)
    label += f", minus that of\n{short(baseline[0], 20)} ({plain(baseline[1], 4)}) on the same noise"
    return _Measured(_intervals(summaries, read), label, SOLVER_TOLERANCE * abs(baseline[1]), baseline[1])


def _rates(runs: Sequence[Results], summaries: Sequence[RunSummary], places: Sequence[int]) -> _Measured:
    scopes = dict.fromkeys(_SCOPES[budgets_of(run)[place].per] for run, place in zip(runs, places))

    def read(k: int, entry: ControllerSummary) -> Sequence[float | None]:
        budget = entry["constraints"][places[k]]
        return budget["rate"], budget["low"], budget["high"]

    return _Measured(_intervals(summaries, read), f"measured risk {' / '.join(scopes)}")


def _searched(summaries: Sequence[RunSummary], places: Sequence[int]) -> list[float]:
    """The rates that searches for rare events gave, which the axis must reach down to."""
    budgets = [e["constraints"][k] for s, k in zip(summaries, places) for e in s["controllers"] if e["status"] == "ok"]
    return [budget["rate"] or budget["high"] or 1.0 for budget in budgets if budget["estimator"] == "subset"]


def _largest(rates: _Measured) -> float:
    return float(np.nanmax(list(rates.intervals.values())))


def _draw(
    ax: Axes | None, run: Results, asked: Names, xs: dict[str, Array], ys: dict[str, Array], joined: bool
) -> tuple[Axes, dict[str, style.PointLabel]]:
    known = {name: np.isfinite(xs[name][0] + ys[name][0]) for name in chosen("controller", asked, list(run))}
    names = [name for name in known if known[name].any()]
    looks = style.looks(run)
    ends = {}
    if not names:
        raise NothingToDraw("no controller has the measurements that this figure needs")
    ax = style.axes_for(ax, len(names))
    for name in names:
        x, y = (np.where(known[name], part[name], np.nan) for part in (xs, ys))
        colour, marker = looks[name]
        ax.errorbar(
            x[0],
            y[0],
            np.nan_to_num(np.abs(y[1:] - y[0])),
            np.nan_to_num(np.abs(x[1:] - x[0])),
            marker=marker,
            linestyle="-" if joined else "none",
            color=colour,
            markersize=6,
            linewidth=1.6,
            elinewidth=0.9,
            capsize=2.5,
        )
        # The name goes to the point nearest to it.
        last = np.nanargmax(x[0])
        ends[name] = style.PointLabel(x[0, last], y[0, last], short(name), colour)
    return ax, ends


def _cost_axis(ax: Axes, costs: _Measured, drawn: dict[str, style.PointLabel], *lines: float) -> None:
    values = np.array([costs.intervals[name] for name in drawn])
    means = np.abs(values[:, 0])
    sizes = np.sort(means[means > costs.negligible])
    label = costs.label
    # One very costly controller would flatten the others, so they get a linear third of the axis.
    if len(sizes) > 1 and sizes[-1] > 100 * (usual := sizes[(len(sizes) - 1) // 2]):
        linear = math.ceil(math.log10(usual))
        top = min(math.ceil(math.log10(np.nanmax(np.abs(values)))), 300)
        ax.set_yscale("symlog", linthresh=10.0**linear, linscale=(top - linear) / 2)
        powers = 10.0 ** np.arange(linear, top + 1, 1 + (top - linear) // 5)
        ax.set_yticks([*-powers, 0, *powers])
        ax.minorticks_off()
        ax.set_ylim(min(np.nanmin(values), 0, *lines) - 0.2 * 10.0**linear, 10.0 ** min(top + (top - linear) / 8, 305))
        label += f"\n(logarithmic beyond {10.0**linear:g})"
    else:
        ax.margins(y=0.09)
    ax.set_ylabel(label, **LITERAL)


def _finish(
    ax: Axes, heading: str, run: Results, asked: Names, ends: dict[str, style.PointLabel], *more: style.PointLabel
) -> Figure:
    style.title(ax, heading)
    if missing := [short(name) for name in chosen("controller", asked, list(run)) if name not in ends]:
        note = style.wrapped(f"Not drawn (unsupported, failed or without a finite cost): {', '.join(missing)}", 80)
        ax.annotate(note, (0.5, 0), (0, -4), ax.xaxis.label, "offset points", ha="center", va="top", size=8, **LITERAL)
    style.name_at_side(ax, [*ends.values(), *more])
    return style.figure_of(ax)
