"""The infinite-horizon linear-quadratic regulator, for any semidefinite weights in any units."""

import warnings

import numpy as np

from ccgym.errors import InputError
from ccgym.model.dynamics import is_stabilisable, spectral_radius
from ccgym.model.linalg import Array, nonzero, psd_factor
from ccgym.model.units import natural_units

# A pole nearer than this to the unit circle cannot be told from one on it.
_LEAST_MARGIN = 1e-8
# Eigenvalues of R + B' P B, scaled to a unit diagonal: below the first it is round-off, and below the second
# the normal equations lose half their digits.
_LEAST_SEEN = 1e-12
_WELL_SEEN = 1e-8
# With rows of unit length, a smaller singular value is round-off.
_LEAST_RANK = 1e-10
_TOO_FAR_APART = "the weights are too many orders of magnitude apart for double precision to tell the inputs' costs"
# The eigenvalues of an integrator come out this near 1.
_POLE_ROUND_OFF = 1e-12
# Added to the scaled weights for a first gain, each where the one before left SciPy's problem too near singular.
_STARTING_RIDGES = (1e-8, 1e-4, 1.0)
# Newton's method has settled once the costs fall by less than the first share and the slowest pole's margin moves by
# less than the second. A pole that creeps towards the unit circle halves its margin at each step.
_SETTLED_COST = 1e-9
_SETTLED_MARGIN = 0.05


def solve_riccati(A: Array, B: Array, Q: Array, R: Array, cross: Array | None = None) -> tuple[Array, Array]:
    """The cost to go x' P x and the gain of u = K x, best among the laws that stabilise the plant.

    A step costs x' Q x + 2 x' cross u + u' R u.
    """
    n, m = B.shape
    cross = np.zeros((n, m)) if cross is None else cross
    if not Q.any() and spectral_radius(A) < 1 - _POLE_ROUND_OFF:
        return np.zeros((n, n)), np.zeros((m, n))
    if not is_stabilisable(A, B):
        raise InputError("no stabilising Riccati solution exists: the inputs cannot stabilise the plant")
    # The cost is one more node, which the states and inputs feed.
    links = np.zeros((n + m + 1, n + m + 1))
    links[:n, :-1] = np.hstack([A, B])
    links[-1, :-1] = np.sqrt(np.abs(np.concatenate([np.diag(Q), np.diag(R)])))
    scale = natural_units(links)
    x, u = scale[:n] / scale[-1], scale[n:-1] / scale[-1]
    scaled = A * x / x[:, None], B * u / x[:, None], Q * x * x[:, None], R * u * u[:, None], cross * u * x[:, None]
    # SciPy's solver needs a regular problem, so it only starts Newton's method, on slightly raised weights.
    for ridge in _STARTING_RIDGES:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of conditioning: the iteration checks its own answer
            try:
                solution = _newton(*scaled, ridge)
            except InputError:
                raise
            except ValueError:  # LinAlgError is one
                continue
        if solution is not None:
            P, K = solution
            return P / x / x[:, None], K * u[:, None] / x
    raise InputError(
        "no stabilising Riccati solution was found: the cheapest law leaves a mode on the unit circle "
        "(a positive definite Q avoids that, unless it is negligible beside R), or the plant can barely be stabilised"
    )


def _newton(A: Array, B: Array, Q: Array, R: Array, S: Array, ridge: float) -> tuple[Array, Array] | None:
    """Policy iteration. Where no solution stabilises, it creeps towards the unit circle and never settles."""
    from scipy.linalg import solve_discrete_are

    n, m = B.shape
    raised = R + ridge * np.eye(m)
    P = solve_discrete_are(A, B, Q + ridge * np.eye(n), raised, s=S if S.any() else None)
    K = -np.linalg.solve(raised + B.T @ P @ B, B.T @ P @ A + S.T)
    last_margin, last_costs, settled = np.inf, np.full(n, np.inf), 0
    for _ in range(100):
        closed = A + B @ K
        margin = 1 - np.abs(np.linalg.eigvals(closed)).max()
        if not margin > _LEAST_MARGIN:
            return None
        # `gross` is the cost if no terms cancelled: the scale of the round-off in P.
        weights = [Q + K.T @ R @ K + S @ K + K.T @ S.T, np.diag(np.diag(Q) + np.diag(R) @ K**2)]
        P, gross = _cost_to_go(closed, np.array(weights))
        gross = np.abs(np.diag(gross))
        gain = ((last_costs - np.diag(P)) / nonzero(gross)).sum()
        is_still = abs(margin - last_margin) < _SETTLED_MARGIN * margin and gain < _SETTLED_COST
        settled = settled + 1 if is_still else 0
        if settled == 2:
            return P, K
        last_margin, last_costs = margin, np.diag(P)
        # Inputs that the cost cannot see keep the stabilising gain that they have.
        size = nonzero(np.sqrt(np.diag(R) + gross @ B**2))[:, None]
        values, vectors = np.linalg.eigh((R + B.T @ P @ B) / size / size.T)
        seen = values > _LEAST_SEEN
        rank = _inputs_seen(B, Q, R, S) if values[0] < _WELL_SEEN else 0
        if rank == m:
            K = K - _gain_step(closed, B, np.block([[Q, S], [S.T, R]]), P, K)
            continue
        if seen.sum() < rank:
            raise InputError(_TOO_FAR_APART)
        slope = (R @ K + S.T + B.T @ P @ closed) / size
        K = K - (vectors[:, seen] / values[seen]) @ vectors[:, seen].T @ slope / size
    return None


def _inputs_seen(B: Array, Q: Array, R: Array, S: Array) -> int:
    """In how many directions an input surely costs something, now or one step later, however little."""
    rows = np.vstack([psd_factor(R).T, psd_factor(Q * (not S.any())).T @ B])
    for axis in (0, 1):
        rows = rows / nonzero(np.linalg.norm(rows, axis=1 - axis, keepdims=True))
    return int((np.linalg.svd(rows, compute_uv=False) > _LEAST_RANK).sum())


def _gain_step(closed: Array, B: Array, stage: Array, P: Array, K: Array) -> Array:
    """Newton's step by least squares on the weights' roots. With the heaviest rows first, light ones survive."""
    from scipy.linalg import qr, solve_triangular

    n = len(B)
    now, later = psd_factor(stage).T, psd_factor(P).T
    rows = np.vstack([now[:, n:], later @ B])
    misses = np.vstack([now[:, :n] + now[:, n:] @ K, later @ closed])
    heaviest = np.argsort(-np.abs(rows).max(axis=1))
    basis, triangle, order = qr(rows[heaviest], mode="economic", pivoting=True)
    return solve_triangular(triangle, basis.T @ misses[heaviest])[np.argsort(order)]


def _cost_to_go(closed: Array, weights: Array) -> Array:
    """The sum of each weight along a stable loop, by doubling: products alone are as exact in any units."""
    for _ in range(40):
        longer = weights + closed.T @ weights @ closed
        if np.array_equal(longer, weights):
            break
        weights, closed = longer, closed @ closed
    return (weights + weights.mT) / 2
