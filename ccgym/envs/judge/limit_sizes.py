"""The size of each limit. An excess counts as a violation from a millionth of it."""

from collections.abc import Sequence

import numpy as np

from ccgym.envs.judge.typical_sizes import ROUND_OFF, TypicalSizes, distance, first_known, smallest_known
from ccgym.model.constraints import Limit
from ccgym.model.linalg import Array

# Relative to a limit's size. Above a solver's tolerance, and far too small to change a measured risk.
BROKEN_TOLERANCE = 1e-6
# A size is at least this share of the distance from the start. Else, with tiny noise, solver error would count.
_LEAST_SHARE = 1e-4
# The same for equal lower and upper bounds, which a solver misses by up to 1e-8 of that distance.
_LEAST_SHARE_IF_EQUAL = 0.1


class LimitSizes:
    """For limits on one vector, whose entries are the states and inputs that `variables` lists.

    A size is the least of: the width to the tightest opposite bound, the distance to the start and to the reference,
    and the spread under the noise. An ellipsoid is sized along its radius.
    """

    def __init__(self, limits: Sequence[Limit], variables: Array, typical: TypicalSizes) -> None:
        self._is_ellipsoid = np.array([limit.center is not None for limit in limits], dtype=bool)
        # Rows with the same coefficients are of one kind. Adding 0 turns the -0.0 of a negated matrix into 0.0.
        own = [(limit.H + 0.0).tobytes() if limit.center is None else b"" for limit in limits]
        kinds = {key: place for place, key in enumerate(own)}
        opposite = [kinds.get((0.0 - limit.H).tobytes(), -1) if limit.center is None else -1 for limit in limits]
        self._kind = np.array([kinds[key] for key in own], dtype=int)
        self._opposite = np.array(opposite, dtype=int)
        points = np.vstack([typical.start, typical.references])[:, variables]
        spread, travel = typical.spread[variables], typical.travel[variables]
        facts = []
        for limit in limits:
            read = np.flatnonzero(np.atleast_2d(limit.H).any(axis=0))
            H = np.atleast_2d(limit.H)[:, read]
            values, magnitude = points[:, read] @ H.T, np.abs(points[0, read]) @ np.abs(H.T)
            levels = values[:, 0] if limit.center is None else np.linalg.norm(values - limit.center, axis=1)
            # Noise that the states share may cancel in a row. Over several steps it does not.
            apart = np.linalg.norm(H * spread[read])
            together = 0.0 if limit.on_window else np.linalg.norm(H @ typical.noise[variables[read]])
            is_less = ROUND_OFF * apart < together < apart
            places = levels[0], levels[1:].min(), levels[1:].max(), np.linalg.norm(magnitude)
            facts.append([*places, together if is_less else apart, np.linalg.norm(H * travel[read])])
        table = np.array(facts, dtype=float).reshape(-1, 6).T
        self._start, self._lowest, self._highest, self._magnitude, self._spread, self._travel = table

    def sizes(self, bounds: Array) -> Array:
        """For these bounds, with the limits along the last axis. In each limit's own units, and above 0."""
        edge = np.where(self._is_ellipsoid, np.sqrt(np.abs(bounds)), bounds)
        tightest = np.full(edge.shape, np.inf)
        np.minimum.at(tightest.T, self._kind, edge.T)
        opposite = np.where(self._opposite >= 0, -tightest[..., self._opposite], -np.inf)
        width = np.where(self._is_ellipsoid, 2 * edge, distance(edge, opposite))
        to_start = self._from(edge, self._start)
        to_reference = np.maximum(self._from(edge, self._lowest), self._from(edge, self._highest))
        least = first_known(smallest_known(width, to_start, to_reference, self._spread), self._travel)
        travel_needed = first_known(to_start, smallest_known(width, to_reference, self._travel))
        is_equality = np.isfinite(opposite) & (width == 0)
        size = np.maximum(least, np.where(is_equality, _LEAST_SHARE_IF_EQUAL, _LEAST_SHARE) * travel_needed)
        return np.where(np.isfinite(edge), np.where(self._is_ellipsoid, 2 * edge * size, size), 1.0)

    def _from(self, edge: Array, level: Array) -> Array:
        gap = distance(edge, level)
        return np.where(gap > ROUND_OFF * self._magnitude, gap, 0.0)
