"""Sampling and controllability, worked out in units that the plant itself sets."""

import numpy as np

from ccgym.model.linalg import Array, nonzero
from ccgym.model.units import natural_units

# With rows and columns of unit size, a smaller singular value is the round-off of sampling.
_LEAST_SEEN = 1e-10
# Fast sampling leaves A near the identity. Couplings are sized by the rest of it, but by this share of all at least,
# so that the identity's round-off is not taken for one.
_LEAST_COUPLING = 1e-4
# A pole nearer than this to the unit circle is taken to be on it.
_LEAST_DECAY = 1e-10


def zero_order_hold(A: Array, dt: float) -> tuple[Array, Array]:
    """exp(A dt), and its integral over the step, which maps a held input's rate to its effect."""
    from scipy.linalg import expm

    n = len(A)
    with np.errstate(all="ignore"):
        scale = natural_units(np.nan_to_num(A * dt))
        ratio = scale / scale[:, None]
        both = expm(np.block([[A * dt * ratio, np.eye(n)], [np.zeros((n, 2 * n))]]))
        # A state that cannot reach another must not do so by round-off.
        reaches = ((A != 0) | np.eye(n, dtype=bool)).astype(float)
        for _ in range(n.bit_length()):
            reaches = np.sign(reaches @ reaches)
        return both[:n, :n] / ratio * reaches, both[:n, n:] / ratio * reaches * dt


def integrated_covariance(A: Array, density: Array, dt: float) -> Array:
    """The integral over a step of exp(A s) density exp(A s)'.

    A series gives it for a sliver of the step, which is then doubled. Van Loan's block exponential would hold
    exp(-A dt), which overflows for a stiff plant.
    """
    scale = natural_units(A * dt)
    reach = np.abs(A * dt * scale / scale[:, None]).sum(axis=1).max()
    doublings = int(np.ceil(np.log2(max(reach, 1.0)))) + 2
    sliver = A * dt / 2.0**doublings
    term = total = density * dt / 2.0**doublings
    power = growth = sliver  # exp(sliver) - 1, which keeps the digits of slow modes
    with np.errstate(all="ignore"):
        for order in range(2, 40):
            term = (sliver @ term + term @ sliver.T) / order
            power = power @ sliver / order
            total, growth = total + term, growth + power
        for _ in range(doublings):
            step = np.eye(len(A)) + growth
            total = total + step @ total @ step.T
            growth = 2 * growth + growth @ growth
    return (total + total.T) / 2


def shows_load(A: Array | None, through: Array, C: Array | None) -> bool:
    """Whether a sensor, at rest, shows every constant load. Without A and C, whether the states do."""
    if A is None or C is None:
        return _rank(through) == through.shape[1]
    change = A - np.eye(len(A))
    is_integrator = np.eye(len(A), dtype=bool) & (np.abs(change) < 8 * np.finfo(float).eps)
    at_rest = np.vstack([np.where(is_integrator, 0.0, change), C])
    loaded = np.vstack([through, np.zeros((len(C), through.shape[1]))])
    return _rank(np.hstack([at_rest, loaded])) == _rank(at_rest) + through.shape[1]


def _rank(matrix: Array) -> int:
    """In units that even out the rows and the columns."""
    for _ in range(30):
        matrix = matrix / nonzero(np.linalg.norm(matrix, axis=0))
        matrix = matrix / nonzero(np.linalg.norm(matrix, axis=1, keepdims=True))
    return int((np.linalg.svd(matrix, compute_uv=False) > _LEAST_SEEN).sum())


def spectral_radius(A: Array) -> float:
    scale = natural_units(A)
    return float(np.abs(np.linalg.eigvals(A * scale / scale[:, None])).max())


def is_stabilisable(A: Array, B: Array) -> bool:
    """Whether every mode that the inputs cannot move decays by itself."""
    n, m = B.shape
    links = np.block([[A, B], [np.zeros((m, n + m))]])
    scale = natural_units(links)
    rest, pushed = np.hsplit((links * scale / scale[:, None])[:n], [n])
    # Peel off the directions that are pushed, then those that they push, until none are new.
    size = np.linalg.norm(pushed)
    coupling = max(np.linalg.norm(rest - np.trace(rest) / n * np.eye(n)), _LEAST_COUPLING * np.linalg.norm(rest))
    while len(rest):
        directions, strengths, _ = np.linalg.svd(pushed)
        rank = int((strengths > _LEAST_SEEN * size).sum())
        if not rank:
            return bool(np.abs(np.linalg.eigvals(rest)).max() < 1 - _LEAST_DECAY)
        turned = directions[:, rank:].T @ rest @ directions
        pushed, rest, size = turned[:, :rank], turned[:, rank:], coupling
    return True
