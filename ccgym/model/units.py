"""Diagonal scaling of a plant, so that no numerical decision depends on the user's units.

Throughout, `logs[i, j]` is the logarithm of the link by which j feeds i, and -inf where there is none.
"""

import numpy as np

from ccgym.model.linalg import Array

# Fixes the scale of parts that are not linked to the rest, and changes nothing else.
_RIDGE = 1e-10
# Of the largest squared link. Keeps negligible links where the fit put them, and their equations regular.
_LEAST_WEIGHT = 1e-24
# A step that raises the sum of squares by less than this share has met round-off, and is not halved.
_SUM_ROUND_OFF = 1e-9


def natural_units(links: Array) -> Array:
    """Scales s that even out `links[i, j] * s[j] / s[i]`, and follow any change of units.

    Variables that feed each other are balanced, as LAPACK would. That leaves the scale between such groups
    open, as in a chain of integrators; it is set to bring the strongest link between two groups near 1.
    """
    from scipy.sparse.csgraph import connected_components

    linked = (links != 0) & ~np.eye(len(links), dtype=bool)
    logs = np.log(np.abs(links), where=linked, out=np.full(links.shape, -np.inf))
    count, group = connected_components(linked, connection="strong")
    inside = group == group[:, None]
    log_scale = _balance(np.where(inside, logs, -np.inf))
    between = np.full((count, count), -np.inf)
    np.maximum.at(between, (group[:, None], group), np.where(inside, -np.inf, _moved(logs, log_scale)))
    log_scale += _fit(between)[group]
    # Powers of two scale without round-off.
    return 2.0 ** np.round(np.clip(log_scale / np.log(2), -250, 250))


def _moved(logs: Array, log_scale: Array) -> Array:
    return logs + log_scale - log_scale[:, None]


def _settle(pulls: Array, weights: Array) -> Array:
    """The change of log scales c that minimises the sum of (pulls + weights (c[j] - c[i]))^2 / weights."""
    both = weights + weights.T
    laplacian = np.diag(both.sum(axis=1) * (1 + _RIDGE) + ~both.any(axis=1)) - both
    return np.linalg.solve(laplacian, pulls.sum(axis=1) - pulls.sum(axis=0))


def _fit(logs: Array, rounds: int = 10) -> Array:
    """Least squares on the logarithms. After the first round, links too small to matter pull less."""
    linked = np.isfinite(logs)
    log_scale, weights = np.zeros(len(logs)), linked.astype(float)
    for _ in range(rounds):
        log_scale += _settle(weights * np.where(linked, _moved(logs, log_scale), 0.0), weights)
        weights = 1 / (1 + np.minimum(_moved(logs, log_scale), 0.0) ** 2)
    return log_scale


def _balance(logs: Array) -> Array:
    """Newton's method on the sum of the squared links, which is convex in the log scales."""
    log_scale = _fit(logs, rounds=1)
    if not np.isfinite(logs).any():
        return log_scale
    for _ in range(100):
        moved = _moved(logs, log_scale)
        squares = np.exp(2 * (moved - moved.max()))
        change = _settle(squares / 2, squares + _LEAST_WEIGHT * np.isfinite(logs))
        ceiling = squares.sum() * (1 + _SUM_ROUND_OFF)
        while np.exp(np.minimum(2 * (_moved(moved, change) - moved.max()), 50)).sum() > ceiling:
            change /= 2
        log_scale += change
        if np.ptp(change) < 0.05:
            break
    return log_scale
