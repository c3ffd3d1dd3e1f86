"""The half-spaces that plans keep to, outside the keep-outs. Any of them is safe; the choice decides the cost.

A point outside gets the half-space that faces it. A path's points inside would get opposite ones before and after the
centre, so they all get one on the side where the path is nearer out.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccgym.model.constraints import KeepOut
from ccgym.model.linalg import Array, apply, nonzero
from ccgym.model.schedules.timetable import Timetable

# In radii. A path that passes nearer the centre than this has no side, and is given one.
THROUGH_CENTER = 1e-6
LEAST_SINE = 1e-3  # of the angle between a face's normal and the path: a face that the path meets head on


class KeepOuts(NamedTuple):
    """Ellipsoids that are alike enough to be treated as one array, or else one polytope."""

    columns: list[int]  # their places among all the shapes
    shapes: list[KeepOut]
    reading: Array  # (shapes, 1, entries, signals): each one's p, but for its centre's schedule
    sizes: Array  # (shapes, 1, entries): an ellipsoid's radii, or an ordinary move of each entry

    def rows(self, timetable: Timetable, t: int, signals: Array) -> tuple[Array, Array]:
        """For paths of the states and outputs: weights . signals + constants <= 0, by episode, shape and step."""
        first = self.shapes[0]
        centers = np.array([timetable.over(shape.center_key, t, signals.shape[1]) for shape in self.shapes])
        points = apply(self.reading, signals[:, None]) - centers
        if not first.is_late:  # the first point only tells where the path comes from
            points, centers = (np.concatenate([a[..., :1, :], a[..., :-1, :]], axis=-2) for a in (points, centers))
        normals, distances = (
            _of_ellipsoids(points, self.sizes) if first.Hx is None else _of_polytope(first, points, self.sizes)
        )
        return -apply(self.reading.mT, normals[:, :, 1:]), (distances + (normals * centers).sum(axis=-1))[:, :, 1:]


def grouped(shapes: Sequence[KeepOut | None], sizes: Array) -> list[KeepOuts]:
    """`sizes` has an ordinary move of each state and output."""
    members: dict[object, dict[int, KeepOut]] = defaultdict(dict)
    for column, shape in enumerate(shapes):
        if shape is not None:
            members[column if shape.radius is None else (len(shape.on), shape.is_late)][column] = shape
    pick, groups = np.eye(len(sizes) + 1, len(sizes)), []  # whose last row, for an entry that follows no state, is zero
    for group in members.values():
        reading = np.array([pick[shape.on] - pick[shape.follows] for shape in group.values()])
        own = np.array([sizes[shape.on] if shape.radius is None else shape.radius for shape in group.values()])
        groups.append(KeepOuts(list(group), list(group.values()), reading[:, None], own[:, None]))
    return groups


def _of_ellipsoids(points: Array, radii: Array) -> tuple[Array, Array]:
    """normal . p >= distance, in units of the least radius."""
    scaled = points / radii
    lengths = _length(scaled)
    normals, is_inside = scaled / nonzero(lengths), lengths < 1
    if is_inside.any():
        normals = np.where(is_inside, _sideways(scaled, is_inside), normals)
    least = radii.min(axis=-1, keepdims=True)
    return least / radii * normals, least[..., 0]


def _of_polytope(shape: KeepOut, points: Array, sizes: Array) -> tuple[Array, Array]:
    """Those of its faces."""
    assert shape.Hx is not None and shape.b is not None
    scaled = shape.Hx * sizes[0]
    outside = (apply(shape.Hx, points) - shape.b) / _length(scaled).T
    is_inside = outside.max(axis=-1, keepdims=True) < 0
    cosines = apply(scaled / _length(scaled), _heading(points / sizes, is_inside))
    depths = np.where(is_inside, -outside, 0.0).max(axis=-2, keepdims=True)
    side = np.argmin(depths / np.sqrt(np.maximum(1 - cosines**2, LEAST_SINE**2)), axis=-1)
    faces = np.where(is_inside[..., 0], side, outside.argmax(axis=-1))
    return (shape.Hx / _length(shape.Hx))[faces], (shape.b / _length(shape.Hx)[:, 0])[faces]


def _sideways(points: Array, is_inside: Array) -> Array:
    """For each path, the direction from the centre to its points inside the unit ball, at right angles to the path."""
    if points.shape[-1] == 1:  # there is no way round
        return np.where(points[..., :1, :] < 0, -1.0, 1.0)
    heading = _heading(points, is_inside)
    middle = (points * is_inside).sum(axis=-2, keepdims=True) / nonzero(is_inside.sum(axis=-2, keepdims=True))
    least_along = np.eye(points.shape[-1])[np.abs(heading).argmin(axis=-1)]
    aside, any_side = (p - heading * (heading * p).sum(axis=-1, keepdims=True) for p in (middle, least_along))
    side = np.where(_length(aside) > THROUGH_CENTER, aside, any_side)
    return side / _length(side)


def _heading(points: Array, is_inside: Array) -> Array:
    """Of each path, from before its first point inside to after its last. Zero if it starts inside: any way is out."""
    last = points.shape[-2] - 1
    before = np.maximum(is_inside.argmax(axis=-2, keepdims=True) - 1, 0)
    after = np.minimum(last - is_inside[..., ::-1, :].argmax(axis=-2, keepdims=True) + 1, last)
    chord = np.take_along_axis(points, after, axis=-2) - np.take_along_axis(points, before, axis=-2)
    return chord / nonzero(_length(chord)) * ~is_inside[..., :1, :]


def _length(vectors: Array) -> Array:
    return np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True))
