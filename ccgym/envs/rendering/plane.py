"""Paths, keep-outs and a plan's ellipses in the plane of two states or outputs, for frames and figures alike."""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon

from ccgym.envs.judge.keep_outs import center_at, states_and_outputs
from ccgym.model.constraints import KeepOut
from ccgym.model.linalg import Array, psd_factor
from ccgym.model.scenario import Scenario

OBSTACLE: dict[str, Any] = {"facecolor": "#cccccc", "edgecolor": "#555555", "linewidth": 1.0, "zorder": 0.5}
_CIRCLE = np.column_stack([part(np.linspace(0, 2 * np.pi, 73)) for part in (np.cos, np.sin)])
# In stds: a Gaussian's ellipse of this radius holds 95% of it.
_ELLIPSE_RADIUS = np.sqrt(-2 * np.log(0.05))
_MOST_ELLIPSES = 25
# An open polygon is cut off this many times the view away.
_BEYOND_VIEW = 100
# Axes whose ranges are within this factor get one scale, so that a circle looks like one.
_SAME_UNITS = 15


@dataclass(frozen=True, eq=False)
class Plane:
    """Two places among the states and then the outputs."""

    scenario: Scenario
    places: Array
    origin: KeepOut | None = None  # whose centre the points are measured from

    @classmethod
    def of_keep_outs(cls, scenario: Scenario) -> "Plane | None":
        """The first two axes of the first keep-out that has two."""
        shapes = [limit.keep_out for limit in scenario.limits if limit.keep_out and len(limit.keep_out.on) > 1]
        return cls(scenario, shapes[0].on[:2]) if shapes else None

    @property
    def names(self) -> list[str]:
        every = self.scenario.system.states + self.scenario.timetable.names["y"]
        return [every[place] for place in self.places]

    @property
    def keep_outs(self) -> dict[int, KeepOut]:
        """Those that read both axes, by their places among the limits. A polytope may read one more."""
        return {
            k: shape
            for k, limit in enumerate(self.scenario.limits)
            if (shape := limit.keep_out) and np.isin(self.places, shape.on).all()
            if self.origin in (None, shape) and (shape.radius is not None or len(shape.on) <= 3)
        }

    @property
    def reads_inputs(self) -> bool:
        of_outputs = self.places[self.places >= self.scenario.system.n] - self.scenario.system.n
        return self.scenario.outputs is not None and bool(self.scenario.outputs.D[of_outputs].any())

    def moves(self, shape: KeepOut) -> bool:
        varies = np.ptp(self.scenario.timetable.schedules[shape.center_key].rows, axis=0) > 0
        return self.origin is None and bool((varies | (shape.follows >= 0))[self._axes(shape)].any())

    def center(self, shape: KeepOut, x: Array, t: int) -> Array:
        return center_at(self.scenario, shape, x, t)[..., self._axes(shape)]

    def point(self, x: Array, u: Array, t: int) -> Array:
        point = states_and_outputs(self.scenario, self.places, x, u, t)
        return point if self.origin is None else point - self.center(self.origin, x, t)

    @np.errstate(all="ignore")
    def paths(self, states: Array, inputs: Array) -> Array:
        """(..., steps + 1, 2), from (..., steps + 1, n) and (..., steps, m). NaN where a point is not known."""
        last = np.full((*inputs.shape[:-2], inputs.shape[-1]), np.nan if self.reads_inputs else 0.0)
        held = [*np.moveaxis(inputs, -2, 0), last]
        points = np.stack([self.point(states[..., t, :], u, t) for t, u in enumerate(held)], axis=-2)
        return np.where(np.abs(points) < 1e100, points, np.nan)

    def track(self, shape: KeepOut, states: Array) -> Array:
        """As `paths`, of a keep-out's centre."""
        centers = np.stack([self.center(shape, states[..., t, :], t) for t in range(states.shape[-2])], axis=-2)
        return np.where(np.abs(centers) < 1e100, centers, np.nan) * (self.origin is None)

    def goal(self) -> Array:
        """The references at an episode's end. NaN unless the cost pulls to both."""
        scenario, cost = self.scenario, self.scenario.cost
        references = np.concatenate([scenario.timetable.at(name, scenario.steps) for name in ("x_ref", "y_ref")])
        weights = np.concatenate(
            [np.diag(cost.Q[0]), np.zeros(len(cost.y_ref[0])) if cost.Qy is None else np.diag(cost.Qy)]
        )
        return references[self.places] if weights[self.places].all() and not self.origin else np.full(2, np.nan)

    def ellipses(self, means: Array, covariances: Array, first_time: int) -> tuple[Array, Array]:
        """A plan's mean path, and some of its ellipses as closed lines. There are none of what reads an input."""
        if self.reads_inputs:
            return np.zeros((0, 2)), np.zeros((0, len(_CIRCLE), 2))
        path, outlines = [], []
        for t, (mean, covariance) in enumerate(zip(means, covariances), first_time):
            root = psd_factor(covariance).T
            x = np.vstack([mean, mean + root, mean - root])
            points = self.point(x, np.zeros((len(x), self.scenario.system.m)), t)
            spread = np.subtract(*np.split(points[1:], 2)) / 2
            variances, directions = np.linalg.eigh(np.nan_to_num(spread.T @ spread))
            path.append(points[0])
            outlines.append(points[0] + _ELLIPSE_RADIUS * _CIRCLE * np.sqrt(np.abs(variances)) @ directions.T)
        return np.array(path), np.array(outlines)[:: -(-len(outlines) // _MOST_ELLIPSES)]

    def outline(self, shape: KeepOut, reach: Array) -> Array:
        """The corners of its shadow on the plane, from its centre, as far as `reach` along each axis."""
        axes = self._axes(shape)
        if shape.radius is not None:
            return _CIRCLE * shape.radius[axes]
        sides = np.column_stack([shape.Hx, shape.b])  # type: ignore[list-item]
        for other in np.delete(np.arange(len(shape.on)), axes).tolist():
            sides = _eliminated(sides, other)
        corners = reach * np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
        for side in sides:
            corners = _clipped(corners, side[axes], side[-1])
        return corners

    def _axes(self, shape: KeepOut) -> list[int]:
        return [shape.on.tolist().index(place) for place in self.places]


def _eliminated(sides: Array, axis: int) -> Array:
    """The sides of the shadow along an axis, by Fourier and Motzkin's rule."""
    pairs = product(sides[sides[:, axis] > 0], sides[sides[:, axis] < 0])
    joined = [upper / upper[axis] - lower / lower[axis] for upper, lower in pairs]
    return np.vstack([sides[sides[:, axis] == 0], *joined])


def _clipped(corners: Array, normal: Array, bound: float) -> Array:
    """The part of a convex polygon where normal p <= bound."""
    kept = []
    for start, end in pairwise([*corners, *corners[:1]]):
        before, after = normal @ start - bound, normal @ end - bound
        if before <= 0:
            kept.append(start)
        if before * after < 0:
            kept.append(start + (end - start) * before / (before - after))
    return np.reshape(kept, (-1, 2))


def set_view(ax: Axes, plane: Plane, points: Array, centers: dict[int, Array]) -> Array:
    """Take in the points, and the keep-outs at these centres. Returns a reach for `outline`, far outside the view."""
    seen = [points.reshape(-1, 2), *(track.reshape(-1, 2) for track in centers.values())]
    reach = _BEYOND_VIEW * np.nan_to_num(np.abs(np.vstack(seen))).max(axis=0)
    reach = np.where(reach > 0, reach, reach.max() or _BEYOND_VIEW)
    for k, shape in plane.keep_outs.items():
        corners = plane.outline(shape, reach)
        corners = corners[(np.abs(corners) < reach / 2).all(axis=1)]
        seen.append((centers[k].reshape(-1, 1, 2) + corners).reshape(-1, 2))
    known = np.vstack(seen)
    known = known[np.isfinite(known).all(axis=1)]
    ax.update_datalim(known)
    ax.margins(0.06)
    sizes = np.ptp(known, axis=0) if len(known) else np.zeros(2)
    if plane.keep_outs and 0 < sizes.max() < _SAME_UNITS * sizes.min():
        ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.locator_params(nbins=5)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    return reach


def draw_keep_out(ax: Axes, corners: Array, alpha: float = 1.0) -> None:
    """It does not widen the view."""
    if len(corners) and np.isfinite(corners).all():
        ax.add_artist(Polygon(corners, alpha=alpha, **OBSTACLE))


def draw_plan(ax: Axes, path: Array, outlines: Array, colour: str) -> None:
    ax.add_collection(LineCollection(list(outlines), colors=colour, linewidths=0.7, zorder=4), autolim=False)
    ax.plot(*path.T, color=colour, linewidth=0.8, linestyle="--", zorder=4, scalex=False, scaley=False)
