"""The half-spaces that plans keep to, outside a keep-out. Any of them is safe; the choice decides the cost."""

import numpy as np

from ccgym.model.constraints import KeepOut
from ccgym.model.linalg import Array, apply, nonzero

# In radii. A path that passes nearer the centre than this has no side, and is given one.
THROUGH_CENTER = 1e-6
LEAST_SINE = 1e-3  # of the angle between a face's normal and the path: a face that the path meets head on


def half_spaces(shape: KeepOut, points: Array, sizes: Array) -> tuple[Array, Array]:
    """(normals, distances) with normal . p >= distance, for paths (episodes, steps + 1, entries) of p.

    There is one for each point but the first. A point outside gets the half-space that faces it. The points inside
    would get opposite ones before and after the centre, so they all get one on the side where the path is nearer out.
    `sizes` has an ordinary move of each entry.
    """
    if shape.radius is not None:
        scaled = points / shape.radius
        is_inside = np.sum(scaled**2, axis=-1) < 1
        normals = np.where(is_inside[..., None], _sideways(scaled, is_inside)[:, None], _unit(scaled))
        least = shape.radius.min()
        return (least * normals / shape.radius)[:, 1:], np.full(is_inside.shape, least)[:, 1:]
    assert shape.Hx is not None and shape.b is not None
    lengths = np.linalg.norm(shape.Hx * sizes, axis=1)
    outside = (apply(shape.Hx, points) - shape.b) / lengths
    is_inside = outside.max(axis=-1) < 0
    cosines = apply(shape.Hx * sizes / lengths[:, None], _heading(points / sizes, is_inside))
    depths = np.where(is_inside[..., None], -outside, 0.0).max(axis=1)
    side = np.argmin(depths / np.sqrt(np.maximum(1 - cosines**2, LEAST_SINE**2)), axis=-1)
    faces = np.where(is_inside, side[:, None], outside.argmax(axis=-1))[:, 1:]
    norms = np.linalg.norm(shape.Hx, axis=1)
    return (shape.Hx / norms[:, None])[faces], (shape.b / norms)[faces]


def _sideways(points: Array, is_inside: Array) -> Array:
    """For each path, the direction from the centre to its points inside the unit ball, at right angles to the path."""
    if not is_inside.any():
        return np.zeros_like(points[:, 0])
    if points.shape[-1] == 1:  # there is no way round
        return np.where(points[:, 0] < 0, -1.0, 1.0)
    heading = _heading(points, is_inside)
    middle = np.sum(points * is_inside[..., None], axis=1) / nonzero(is_inside.sum(axis=1, keepdims=True))
    least_along = np.eye(points.shape[-1])[np.abs(heading).argmin(axis=1)]
    aside, any_side = (p - heading * np.sum(heading * p, axis=1, keepdims=True) for p in (middle, least_along))
    return _unit(np.where(np.linalg.norm(aside, axis=1, keepdims=True) > THROUGH_CENTER, aside, any_side))


def _heading(points: Array, is_inside: Array) -> Array:
    """Of each path, from before its first point inside to after its last. Zero if it starts inside: any way is out."""
    episodes, last = np.arange(len(points)), points.shape[1] - 1
    before = np.maximum(is_inside.argmax(axis=1) - 1, 0)
    after = np.minimum(last - is_inside[:, ::-1].argmax(axis=1) + 1, last)
    return _unit(points[episodes, after] - points[episodes, before]) * ~is_inside[:, :1]


def _unit(vectors: Array) -> Array:
    return vectors / nonzero(np.linalg.norm(vectors, axis=-1, keepdims=True))
