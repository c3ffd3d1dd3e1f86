"""Frames: masses, springs and forces for a spring-mass chain, and for the rest traces, beside any keep-outs."""

import math

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from ccgym.envs.actuator import applied_inputs
from ccgym.envs.equations import output_errors_along
from ccgym.envs.rendering.plane import Plane, draw_keep_out, draw_plan, set_view
from ccgym.envs.rendering.plans import PlanMoments
from ccgym.envs.rendering.traces import Trace, traces
from ccgym.envs.spaces import action_space
from ccgym.model.facts.in_words import listed
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.text import printable

BLUE, GREEN, RED, GREY = "#0072B2", "#009E73", "#D55E00", "#666666"
MOST_PANELS = 12
# Names are the user's: a dollar sign in one is not mathematics.
_STYLE = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


def draw_frame(scenario: Scenario, states: Array, inputs: Array, broken: Array, plan: PlanMoments | None) -> Array:
    """544 x 960 x 3 bytes: video codecs want multiples of 16."""
    # Nothing can be drawn to scale beside a number about to overflow.
    states, inputs = (np.where(np.abs(values) < 1e100, values, np.nan) for values in (states, inputs))
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=(9.6, 5.44), dpi=100)
        canvas = FigureCanvasAgg(figure)
        title = f"{_short(scenario.name, 60)}, step {len(inputs)} of {scenario.steps}"
        figure.text(0.02, 0.955, title, size=12)
        labels = [scenario.limits[k].label for k in np.flatnonzero(broken[-1:])]
        if np.isnan(states[-1]).any():
            figure.text(0.02, 0.92, "diverged", color=RED)
        elif labels:
            figure.text(0.02, 0.92, f"broken: {listed([_short(x, 40) for x in labels], most=3)}", color=RED)
        if (pushes := _chain_forces(scenario)) is not None:
            _draw_chain(figure.add_axes((0.02, 0.05, 0.96, 0.85)), scenario, pushes, states, inputs)
        elif (plane := Plane.of_keep_outs(scenario)) is not None:
            _draw_plane(figure.add_axes((0.09, 0.13, 0.4, 0.75)), plane, states, inputs, broken, plan)
            _draw_traces(figure, scenario, states, inputs, broken, left=0.57, most_panels=8)
        else:
            _draw_traces(figure, scenario, states, inputs, broken, left=0.08, most_panels=MOST_PANELS)
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _short(name: str, most: int) -> str:
    name = printable(name)
    return name if len(name) <= most else f"{name[: most - 3]}..."


def _chain_forces(scenario: Scenario) -> Array | None:
    """The force that each input puts on each mass; None if the plant is not a spring-mass chain."""
    keys, count = scenario.given["system"], scenario.system.n // 2
    names = tuple(f"{letter}{k + 1}" for letter in "dv" for k in range(count))
    is_chain = scenario.name.startswith("spring-mass") and scenario.system.states == names
    if is_chain and keys.get("continuous") and "B" in keys and keys["B"].ndim < 3:
        return keys["B"].reshape(2 * count, -1)[count:]
    return None


def _draw_chain(axes: Axes, scenario: Scenario, pushes: Array, states: Array, inputs: Array) -> None:
    system, count = scenario.system, len(pushes)
    # The masses rest one apart. Displacements shrink as far as it takes to keep them from passing each other.
    shifts = states[:, :count]
    stretch = np.nan_to_num(np.abs(np.diff(shifts, axis=1, prepend=0.0))).max()
    scale = 0.5 / max(1.25, stretch, np.nan_to_num(np.abs(shifts)).max() / 1.5)
    rests, half = np.arange(1.0, count + 1), 0.17
    places = rests + scale * shifts[-1]
    axes.set(xlim=(-0.15, count + 1), ylim=(-1, 1))
    axes.axis("off")
    height = min(0.25, 2 * half * 2 / (count + 1.15) * 9.2 / 4.6) / 2
    axes.add_patch(Rectangle((-0.15, -0.35), 0.15, 0.7, facecolor="#DDDDDD", edgecolor=GREY, hatch="///"))
    coil = np.array([0, 0, *[1, -1] * 4, 0, 0]) * height / 2
    for left, right in zip([0.0, *(places[:-1] + half)], places - half):
        axes.plot(np.linspace(left, right, len(coil)), coil, color=GREY, linewidth=1)
    axes.vlines(rests, -0.4, -height - 0.03, color=GREY, linestyle=":", linewidth=0.8)

    applied = applied_inputs(scenario, inputs[None])[0, -1] if len(inputs) else np.zeros(system.m)
    forces, reach = pushes @ applied, action_space(scenario).high.max()
    # By the square root, so that a force at a tight bound shows beside one at the actuator's limit.
    lengths = 0.5 * np.sign(forces) * np.sqrt(np.minimum(np.abs(forces) / reach, 1))
    for k in np.flatnonzero(np.isfinite(places)):
        axes.add_patch(Rectangle((places[k] - half, -height), 2 * half, 2 * height, color=BLUE, zorder=3))
        if abs(lengths[k]) > 0:
            start, end = (places[k], height + 0.1), (places[k] + lengths[k], height + 0.1)
            arrow = {"arrowstyle": "-|>", "color": GREEN, "linewidth": 1.5, "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", end, start, arrowprops=arrow)
        if count <= MOST_PANELS:
            axes.text(rests[k], -0.45, f"{system.states[k]}\n{shifts[-1, k]:+.3g}", ha="center", va="top")
            if abs(lengths[k]) > 0:
                axes.text(places[k], height + 0.18, f"{forces[k]:+.2g}", ha="center", color=GREEN)
    legend = "Dotted: rest positions. Arrows: net actuator force on each mass over the last step."
    axes.text(0.5, 0.0, legend, transform=axes.transAxes, ha="center", color=GREY)


def _draw_plane(
    axes: Axes, plane: Plane, states: Array, inputs: Array, broken: Array, plan: PlanMoments | None
) -> None:
    """Keep-outs are where they are now, with a dotted track: all of a schedule's, and so far of a state's."""
    scenario, now = plane.scenario, len(inputs)
    path = plane.paths(states, inputs)
    # The view takes in what is known to come, so that it stays still from frame to frame.
    held = np.vstack([states, np.repeat(states[-1:], max(scenario.steps - now, 0), axis=0)])
    tracks = {k: plane.track(shape, held) for k, shape in plane.keep_outs.items()}
    goal = plane.goal()
    reach = set_view(axes, plane, np.vstack([path, goal]), tracks)
    for k, shape in plane.keep_outs.items():
        draw_keep_out(axes, tracks[k][now] + plane.outline(shape, reach))
        axes.plot(*tracks[k].T, ":", color=GREY, linewidth=1)
        axes.plot(*(path[1:] if shape.is_late else path[:-1])[broken[:, k]].T, "x", color=RED, zorder=5)
    axes.plot(*goal.T, "+", color=GREY, markersize=9)
    axes.plot(*path.T, "-o", color=BLUE, markersize=5, markevery=[max(now - plane.reads_inputs, 0)])
    if plan is not None:
        draw_plan(axes, *plane.ellipses(*plan), GREEN)
    axes.set(xlabel=_short(plane.names[0], 40), ylabel=_short(plane.names[1], 40))


def _draw_traces(
    figure: Figure, scenario: Scenario, states: Array, inputs: Array, broken: Array, left: float, most_panels: int
) -> None:
    system, end = scenario.system, max(scenario.steps, len(inputs))
    every = traces(scenario, end)
    shown = _those_that_fit(every, most_panels)
    columns = math.ceil(len(shown) / 4) if len(shown) > 3 else 1
    rows = math.ceil(len(shown) / columns)
    # Fixed margins keep the panels still from frame to frame.
    gap = 0.3 if left < 0.5 else 0.45  # as a share of a panel's width
    grid = figure.add_gridspec(rows, columns, left=left, right=0.98, top=0.86, bottom=0.13, hspace=0.6, wspace=gap)
    dt = system.dt or 1
    for panel, trace in enumerate(shown):
        axes = figure.add_subplot(grid[panel % rows, panel // rows])
        blamed = np.count_nonzero(broken[:, trace.limits], axis=1) > 0
        values = trace.values(states, inputs)
        if trace.kind == "y" and scenario.has_linearised_outputs:
            column = scenario.timetable.names["y"].index(trace.name)
            values = values + output_errors_along(scenario, states, inputs)[..., : values.shape[-1], column]
        _draw_trace(axes, trace, dt, values, blamed)
        axes.set_xlim(0, dt * end)
        axes.set_title(_short(trace.name, 28), size=9, pad=3)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=dt == 1))
        axes.yaxis.set_major_locator(MaxNLocator(3))
        is_lowest = panel % rows == rows - 1 or panel == len(shown) - 1
        axes.tick_params(labelbottom=is_lowest)
        axes.set_xlabel(("time" if system.dt else "step") if is_lowest else "")
    dotted = " Dotted: references." if any(trace.reference is not None for trace in shown) else ""
    hidden = f" {len(every) - len(shown)} more variables are not shown." if len(shown) < len(every) else ""
    legend = f"Dashed: bounds.{dotted} Crosses: a limit on this variable was broken.{hidden}"
    figure.text(0.5, 0.015, legend, ha="center", color=GREY)


def _those_that_fit(every: list[Trace], panels: int) -> list[Trace]:
    """Where not all fit: up to four inputs, and bounded variables before the others."""
    bounded_first = sorted(range(len(every)), key=lambda k: bool(np.isnan([every[k].low, every[k].high]).all()))
    others = [k for k in bounded_first if every[k].kind != "u"]
    inputs = [k for k in bounded_first if every[k].kind == "u"][: max(4, panels - len(others))]
    return [every[k] for k in sorted(others[: panels - len(inputs)] + inputs)]


def _draw_trace(axes: Axes, trace: Trace, dt: float, values: Array, blamed: Array) -> None:
    """What reads an input is held over its step. A state is judged at the step's end."""
    is_held, times = trace.on_u.any(), dt * np.arange(len(trace.low) + 1)
    now = len(blamed)
    if is_held:
        axes.plot(np.repeat(times[: now + 1], 2)[1:-1], np.repeat(values, 2), color=GREEN)
    else:
        axes.plot(times[: now + 1], values, color=BLUE)
        axes.plot(times[now], values[-1], "o", color=BLUE, markersize=3, clip_on=False)
    starts = times if is_held else times + dt / 2
    marks = starts[:now] + dt / 2, values[len(values) - now :]
    axes.plot(marks[0][blamed], marks[1][blamed], "x", color=RED, markersize=4, clip_on=False)
    for bound in (trace.low, trace.high):
        axes.plot(np.repeat(starts, 2)[1:-1], np.repeat(bound, 2), color=GREY, linestyle="--", linewidth=1)
    if trace.reference is not None:
        steps = "steps-post" if is_held else "default"
        axes.plot(times, trace.reference, color=GREY, linestyle=":", linewidth=1, drawstyle=steps)
