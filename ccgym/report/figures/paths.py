"""Episodes as paths in a plane, among the keep-outs."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ccgym.control.plan import Plan
from ccgym.envs.judge.judge import judge_episodes
from ccgym.envs.rendering.plane import OBSTACLE, Plane, draw_keep_out, draw_plan, set_view
from ccgym.envs.rendering.plans import PlanMoments, moments_of
from ccgym.errors import InputError
from ccgym.evaluation.results.results import Results, measurements_of
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.report.figures import style
from ccgym.report.figures.style import LITERAL, short
from ccgym.report.sources import Names, NothingToDraw, Source, chosen, finished, one_run

_EPISODES, _POINTS = 100, 20_000  # the most that are drawn of one controller
_MOST_MOVING = 2  # keep-outs that get a column of their own
_SNAPSHOTS = 5  # the times at which a moving keep-out is drawn
_BROKEN, _PLANNED = "#D50000", "#222222"


def paths(
    results: Source,
    variables: Sequence[str] | None = None,
    *,
    controllers: Names = None,
    plan: Plan | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The first 100 episodes in a plane, with a row for each controller, the keep-outs and the first plan's ellipses.

    variables: the names of two states or outputs. By default those of the first keep-out.
    plan: draw this one in place of each controller's first.
    ax: draw there, with the controllers on top of each other.
    """
    run = one_run(results)
    names = finished(run, controllers)
    plane = _plane(run.plant, variables)
    timetable = run.plant.timetable
    cycles = [timetable.schedules[key].rhythm for key in timetable.center_keys]
    if any(settled or run.plant.steps % cycle for settled, cycle in cycles) and "replay" in run.summary():
        raise NothingToDraw("each episode of this replay meets another part of a keep-out's schedule")
    episodes = min(*(run[name].episodes for name in names), _EPISODES, max(1, _POINTS // run.plant.steps))
    given = None if plan is None else moments_of(plan, run.plant)
    plans = {name: given or _first_plan(run, name) for name in names}
    heading = f"{short(run.plant.name)}: paths of {episodes:,} episodes, with crosses inside a keep-out"
    if any(plans.values()) and not plane.reads_inputs:
        heading += f", and the 95% ellipses of {'the first' if plan is None else 'a'} plan"
    if ax is not None:
        _column([style.axes_for(ax, 0)] * len(names), run, plane, plans, episodes)
        for text in ax.legend(frameon=False, fontsize=8).get_texts():
            text.set(**LITERAL)
        style.title(ax, heading)
        return style.figure_of(ax)

    # A path may cross where a moving keep-out was at another time. Measured from its centre, it stands still.
    moving = {k: shape for k, shape in plane.keep_outs.items() if plane.moves(shape)}
    planes = [plane, *(replace(plane, origin=shape) for shape in list(moving.values())[:_MOST_MOVING])]
    figure = style.new_figure(6 + 2 * len(planes), 1 + (2.2 if len(names) > 2 else 3.2) * len(names))
    grid = figure.subplots(len(names), len(planes), squeeze=False)
    for column, own, k in zip(grid.T, planes, [None, *moving]):
        _column([style.axes_for(each, 0) for each in column], run, own, plans, episodes)
        for each, name in zip(column, names):
            seen = "" if k is None else f", from the centre of {run.plant.limits[k].label.removeprefix('outside ')}"
            style.title(each, short(name) + seen)
    figure.suptitle(style.wrapped(heading, 100), x=0.01, ha="left", fontsize=10, **LITERAL)
    return figure


def _plane(plant: Scenario, variables: Sequence[str] | None) -> Plane:
    if variables is None:
        if (plane := Plane.of_keep_outs(plant)) is None:
            raise NothingToDraw(f"{plant.name} has no keep-out in a plane; name two states or outputs")
        return plane
    known = plant.system.states + plant.timetable.names["y"]
    asked = chosen("state or output", variables, known)
    if len(asked) != 2:
        raise InputError(f"a plane takes two states or outputs, but found {len(asked)}")
    return Plane(plant, np.array([known.index(name) for name in asked]))


def _first_plan(run: Results, name: str) -> PlanMoments | None:
    stored = measurements_of(run, name).facts.first_plan
    return PlanMoments(np.array(stored["states"]), np.array(stored["covariances"]), 0) if stored else None


def _column(axes: list[Axes], run: Results, plane: Plane, plans: dict[str, PlanMoments | None], episodes: int) -> None:
    """One view for all controllers, each on its Axes."""
    read = {name: [run[name].first(part, episodes) for part in ("states", "inputs")] for name in plans}
    points = {name: plane.paths(*read[name]) for name in plans}
    tracks = {
        name: {k: _median(plane.track(shape, read[name][0])) for k, shape in plane.keep_outs.items()} for name in plans
    }
    ellipses = {name: plane.ellipses(*moments) for name, moments in plans.items() if moments}
    seen = np.vstack([_usual_range(own) for own in points.values()])
    looks = style.looks(run)
    for ax, name in zip(axes, plans):
        colour = looks[name].colour
        reach = set_view(ax, plane, seen, tracks[name])
        lines = LineCollection(list(points[name]), colors=colour, linewidths=0.5, alpha=max(0.15, 1 / episodes))
        lines.set_rasterized(True)
        ax.add_collection(lines, autolim=False)
        median = _median(points[name])
        ax.plot(*median.T, color=colour, linewidth=1.3, label=short(name), scalex=False, scaley=False)
        ax.plot(*median[0], "o", color=colour, markersize=5)
        ax.plot(*plane.goal(), "+", color="black", markersize=9, scalex=False, scaley=False)
        _draw_keep_outs(ax, plane, tracks[name], median, reach)
        _draw_breaks(ax, plane, points[name], *read[name])
        if name in ellipses:
            draw_plan(ax, *ellipses[name], _PLANNED)
        ax.set_xlabel(short(plane.names[0]) if ax is axes[-1] else "", **LITERAL)
        ax.set_ylabel(short(plane.names[1]), **LITERAL)
        ax.tick_params(labelsize=8)


def _median(points: Array) -> Array:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of times when all have diverged
        return np.nanmedian(points, axis=0)


def _usual_range(points: Array) -> Array:
    """Two corners. An episode that runs away would shrink all others to a dot."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, high = np.nanquantile(points.reshape(-1, 2), [0.1, 0.9], axis=0)
        ends = np.array([np.nanmin(points, axis=(0, 1)), np.nanmax(points, axis=(0, 1))])
        start = np.nanmedian(points[:, 0], axis=0)
    low, high = np.fmin(low, start), np.fmax(high, start)
    return np.clip(ends, low - 3 * (high - low), high + 3 * (high - low))


def _draw_keep_outs(ax: Axes, plane: Plane, tracks: dict[int, Array], median: Array, reach: Array) -> None:
    """One that moves is outlined at a few steps, whose numbers are on the median path too."""
    times = np.unique(np.linspace(0, len(median) - 1, _SNAPSHOTS).round().astype(int))
    number: dict[str, Any] = {"fontsize": 7, "textcoords": "offset points", "xytext": (3, 3), "zorder": 6}
    for k, shape in plane.keep_outs.items():
        corners = plane.outline(shape, reach)
        if not plane.moves(shape):
            draw_keep_out(ax, tracks[k][0] + corners)
            continue
        ax.plot(*tracks[k].T, ":", color=OBSTACLE["edgecolor"], linewidth=1, scalex=False, scaley=False)
        for t in times:
            draw_keep_out(ax, tracks[k][t] + corners, alpha=0.35)
            ax.annotate(str(t), tuple(tracks[k][t]), color=OBSTACLE["edgecolor"], **number)
    if any(map(plane.moves, plane.keep_outs.values())):
        ax.plot(*median[times].T, ".", color="black", zorder=6, scalex=False, scaley=False)
        for t in times:
            ax.annotate(str(t), tuple(median[t]), **number)


def _draw_breaks(ax: Axes, plane: Plane, points: Array, states: Array, inputs: Array) -> None:
    broken = judge_episodes(plane.scenario, states, inputs, only_judged=False).broken
    for k, shape in plane.keep_outs.items():
        inside = (points[:, 1:] if shape.is_late else points[:, :-1])[broken[..., k]]
        ax.plot(*inside.T, "x", color=_BROKEN, markersize=3.5, mew=0.8, zorder=5, scalex=False, scaley=False)
