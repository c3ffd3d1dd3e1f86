"""What all figures share: each controller's look, literal text, the axis of rates, names at the side."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from ccgym.evaluation.controller_specs import PAPER_METHODS
from ccgym.evaluation.results.results import Results
from ccgym.model.constraints import Budget
from ccgym.registry import registry
from ccgym.text import printable

# Keeps the logarithm of an exact power of ten from rounding down to the decade below.
_LOG_ROUND_OFF = 1e-9
# Okabe and Ito's colours, then Tol's. No sixteen colours are distinct to everyone, so marks differ as well,
# and names are written beside the data.
_COLOURS = (
    *("#000000", "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#882255", "#56B4E9"),
    *("#999933", "#332288", "#44AA99", "#777777", "#AA4499", "#117733", "#CC6677"),
)
_MARKERS = "osD^vPX<>ph*d"
_LONGEST_NAME = 36
_NAME_POINTS = 9

# For every text with a user's name in it, whatever the user's matplotlib settings.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
BOUND: dict[str, Any] = {"color": "#444444", "linestyle": "--", "linewidth": 1.1}


class LineStyle(NamedTuple):
    colour: str
    marker: str


class PointLabel(NamedTuple):
    """A point that gets a name."""

    x: float
    y: float
    text: str
    colour: str


class _Figure(Figure):
    """Unknown to pyplot, so that it needs no screen and no closing, yet shown by notebooks."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def looks(names: Iterable[str]) -> dict[str, LineStyle]:
    """The built-in controllers look the same in every run, and the others in every figure of one run."""
    names = list(names)
    built_in = list(registry().entries("controller"))[: len(_COLOURS)]
    others = (k for k in count(len(PAPER_METHODS)) if k >= len(built_in) or built_in[k] not in names)
    places = {name: built_in.index(name) if name in built_in else next(others) for name in names}
    return {n: LineStyle(_COLOURS[k % len(_COLOURS)], _MARKERS[k % len(_MARKERS)]) for n, k in places.items()}


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height), dpi=130, layout="constrained")


def axes_for(ax: Axes | None, names: int) -> Axes:
    """The given axes, or new ones with room for so many names."""
    ax = ax or new_figure(8, max(4, 1.5 + 0.25 * names)).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure_of(ax: Axes) -> Figure:
    return ax.figure.figure  # the outermost, if the axes are in a subfigure


def short(name: str, longest: int = _LONGEST_NAME) -> str:
    """Cut in the middle, since specs most often differ at their ends."""
    name = printable(name)
    return name if len(name) <= longest else f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, max_lines=4, placeholder="…")


def title(ax: Axes, text: str) -> None:
    """At about twelve characters to the inch."""
    ax.set_title(wrapped(text, max(25, int(12 * ax.bbox.width / ax.figure.dpi))), loc="left", fontsize=10, **LITERAL)


def episodes_in(runs: Sequence[Results]) -> str:
    counts = {outcome.episodes for run in runs for outcome in run.values() if outcome.episodes}
    return f"{'up to ' * (len(counts) > 1)}{max(run.episodes for run in runs):,} episodes"


def subject(name: str, budgets: Sequence[Budget], place: int) -> str:
    return short(name) if len(budgets) == 1 else f"{short(name)}, {short(budgets[place].name)}"


def rate_axis(ax: Axes, which: Literal["x", "y"], episodes: int, risks: Iterable[float], top: float) -> None:
    """Logarithmic down to about one episode's share, and linear from there, so that zero has its place."""
    risks = list(risks)
    lowest = math.floor(math.log10(min(1 / episodes, 0.1, *risks)) + _LOG_ROUND_OFF)
    highest = min(0, math.ceil(math.log10(max(top, *risks) * 1.5)))
    axis = ax.xaxis if which == "x" else ax.yaxis
    getattr(ax, f"set_{which}scale")("symlog", linthresh=10.0**lowest, linscale=0.6)
    stride = 1 + (highest - lowest) // 6
    axis.set_ticks([0, *(10.0**power for power in reversed(range(highest, lowest - 1, -stride)))])
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda rate, _: f"{100 * rate:g}%" if rate else "0"))
    for label in axis.get_ticklabels():
        label.set(**LITERAL)
    ax.set(**{f"{which}lim": (-0.25 * 10.0**lowest, 1.3 * 10.0**highest)})
    ax.grid(axis=which, color="#e8e8e8", linewidth=0.7)
    ax.set_axisbelow(True)


def name_at_side(ax: Axes, ends: Sequence[PointLabel]) -> None:
    """Names in a column on the right, joined to their points. Unlike a legend, it shows which coincide."""
    ax.set_ylim(ax.get_ylim())  # settles the scale that the heights are read from
    to_axes = ax.transData + ax.transAxes.inverted()
    ends = sorted(ends, key=lambda end: (end.y, end.x))
    heights = np.clip([to_axes.transform((end.x, end.y))[1] for end in ends], 0, 1)
    gap = min(1.45 * _NAME_POINTS * ax.figure.dpi / 72 / ax.bbox.height, 1 / max(len(ends) - 1, 1))
    for end, height in zip(ends, _spread(heights, gap)):
        leader = {"arrowstyle": "-", "shrinkA": 0, "shrinkB": 0, "patchA": None}
        edge = (1.0, float(np.clip(to_axes.transform((end.x, end.y))[1], 0, 1)))
        # Inside the axes it is faint, so that it is not taken for an interval.
        faint = leader | {"color": "#aaaaaa", "linestyle": (0, (1, 4)), "linewidth": 0.7}
        ax.annotate("", (end.x, end.y), edge, textcoords="axes fraction", arrowprops=faint, zorder=1)
        ax.annotate(
            end.text,
            edge,
            (1.07, height),
            xycoords="axes fraction",
            va="center",
            fontsize=_NAME_POINTS,
            arrowprops=leader | {"color": end.colour, "linewidth": 1.4, "relpos": (0, 0.5), "shrinkA": 2},
            **LITERAL,
        )


def _spread(heights: Any, gap: float) -> Any:
    """Sorted heights in [0, 1], moved until they are a gap apart."""
    steps = gap * np.arange(len(heights))
    pushed_up = np.maximum.accumulate(heights - steps)
    pushed_down = np.minimum.accumulate((heights - steps)[::-1])[::-1]
    return np.clip((pushed_up + pushed_down) / 2, 0, 1 - steps[-1]) + steps
