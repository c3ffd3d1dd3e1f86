"""Minimal state-space realisations of transfer matrices, in any units of time, inputs and outputs.

From the controllable canonical form, hidden modes are removed one pole at a time, by the Popov-Belevitch-Hautus test.
A removal stands only if the frequency response stays the same.
"""

import warnings
from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, nonzero

# The relative error that arithmetic on transfer functions may have left in their coefficients.
_COEFFICIENT_ERROR = 1e-11
# A mode may be hidden if the scaled test matrix has a singular value under this.
_NEARLY_SINGULAR = 1e-8
# Removing it may change the frequency response by this share.
_RESPONSE_TOLERANCE = 1e-7
# Responses are taken in this direction from s = 0 or z = 1: off the stability boundary, where resonances are.
_DIRECTION = np.exp(1.2j)
_ROUND_OFF = 8 * float(np.finfo(float).eps)

# Rows of (numerator, denominator), each with the highest power first.
TransferMatrix = list[list[tuple[Array, Array]]]


class StateSpace(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array

    def dual(self) -> "StateSpace":
        return StateSpace(self.A.T, self.C.T, self.B.T, self.D.T)

    def state_response(self, point: complex) -> Array:
        """(point I - A)^-1 B."""
        from scipy.linalg import matrix_balance

        shifted, (scale, _) = matrix_balance(point * np.eye(len(self.A)) - self.A, permute=False, separate=True)
        return scale[:, None] * np.linalg.solve(shifted, self.B / scale[:, None])


@np.errstate(all="ignore")
def realise(entries: TransferMatrix, is_discrete: bool, apart: bool = False) -> StateSpace:
    """With `apart`, no two inputs share a state. Raises ValueError where there is no realisation with states."""
    from scipy.linalg import block_diag

    entries = [[_monic(*entry) for entry in row] for row in entries]
    parts = [[[entry] for entry in column] for column in zip(*entries)] if apart else [entries]
    A, B, C, D = zip(*(_smallest(part, is_discrete) for part in parts))
    if not any(map(len, A)):
        raise ValueError("it is a plain gain, without states")
    return StateSpace(block_diag(*A), block_diag(*B), np.hstack(C), np.hstack(D))


def _smallest(entries: TransferMatrix, is_discrete: bool) -> StateSpace:
    form, doubtful = _minimal(entries, is_discrete)
    if doubtful:  # round-off falls differently on the observable canonical form
        dual, doubtful_of_dual = _minimal([list(column) for column in zip(*entries)], is_discrete)
        if len(dual.A) < len(form.A):
            form, doubtful = dual.dual(), doubtful_of_dual
    if unstable := [pole for pole in doubtful if (abs(pole) >= 1 if is_discrete else pole.real >= 0)]:
        warnings.warn(
            f"system.model: the pole at {unstable[0]:.6g} may be a hidden mode that no controller can stabilise, but "
            "removing it would change the frequency response. If costs grow without bound, give a state-space model",
            stacklevel=2,
        )
    return form


def _minimal(entries: TransferMatrix, is_discrete: bool) -> tuple[StateSpace, list[complex]]:
    """The reduced form, and the poles that seem hidden but could not be removed."""
    steady = float(is_discrete)
    roots = np.concatenate([np.roots(part) for row in entries for entry in row for part in entry])
    frequencies = np.unique(np.abs(roots - steady)[roots != steady]) if (roots != steady).any() else np.ones(1)
    points = steady + _DIRECTION * np.append(frequencies, frequencies[0] / 100)
    response, tolerance = _response(entries, points)

    def has_response(reduced: StateSpace) -> bool:
        found = [reduced.C @ reduced.state_response(point) + reduced.D for point in points]
        return bool((np.abs(found - response) <= tolerance).all())

    form, doubtful = _controllable_form(entries), []
    for pole in _poles(entries, steady):
        point = steady + _DIRECTION * (abs(pole - steady) or frequencies[0])
        while len(form.A) and (candidates := _reductions(form, pole, point)):
            if (reduced := next(filter(has_response, candidates), None)) is None:
                doubtful.append(pole)
                break
            form = reduced
    return form, doubtful


def _monic(numerator: Array, denominator: Array) -> tuple[Array, Array]:
    """Of equal lengths. SciPy's `normalize` would drop small leading terms, whose size depends on the unit of time."""
    if np.iscomplexobj(numerator) or np.iscomplexobj(denominator):
        raise ValueError("its coefficients are complex")
    numerator, denominator = (np.trim_zeros(np.asarray(part, float), "f") for part in (numerator, denominator))
    if not len(numerator):
        return np.zeros(1), np.ones(1)
    if len(numerator) > len(denominator):
        raise ValueError("it is improper, with more zeros than poles")
    return np.pad(numerator, (len(denominator) - len(numerator), 0)) / denominator[0], denominator / denominator[0]


def _controllable_form(entries: TransferMatrix) -> StateSpace:
    """A block for each input and denominator, with the states of SciPy's `tf2ss`."""
    from scipy.linalg import block_diag

    D = np.array([[numerator[0] for numerator, _ in row] for row in entries])
    p, m = D.shape
    blocks = {(0, b""): (np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)))}
    for i, j in np.ndindex(p, m):
        numerator, denominator = entries[i][j]
        if order := len(denominator) - 1:
            a = np.vstack([-denominator[1:], np.eye(order - 1, order)])
            b = np.outer(np.eye(order)[0], np.eye(m)[j])
            _, _, c = blocks.setdefault((j, a.tobytes()), (a, b, np.zeros((p, order))))
            c[i] = numerator[1:] - numerator[0] * denominator[1:]
    A, B, C = zip(*blocks.values())
    return StateSpace(block_diag(*A), np.vstack(B), np.hstack(C), D)


def _poles(entries: TransferMatrix, steady: float) -> list[complex]:
    """One of each conjugate pair, the fastest first.

    Round-off splits a repeated root, but leaves the mean accurate. So first come the means of the roots between which
    their polynomial is zero within its error.
    """
    from scipy.sparse.csgraph import connected_components

    means, poles = [], []
    for denominator in dict.fromkeys(tuple(denominator) for row in entries for _, denominator in row):
        roots = np.unique(np.roots(denominator))
        between = roots + np.array([0.38, 0.62])[:, None, None] * (roots[:, None] - roots)
        error = _COEFFICIENT_ERROR * np.polyval(np.abs(denominator), np.abs(between))
        count, groups = connected_components((np.abs(np.polyval(denominator, between)) < error).all(axis=0))
        means += [roots[groups == group].mean() for group in range(count)]
        poles += list(roots)
    ordered = [pole for part in (means, poles) for pole in sorted(part, key=lambda pole: -abs(pole - steady))]
    snapped = [pole.real if abs(pole.imag) <= _COEFFICIENT_ERROR * abs(pole) else pole for pole in ordered]
    return [pole for pole in dict.fromkeys(snapped) if pole.imag >= 0]


def _reductions(form: StateSpace, pole: complex, point: complex) -> list[StateSpace]:
    """Without a mode at this pole that seems unobservable, and without one that seems uncontrollable."""
    observable, dual = (_without_unobservable(side, pole, point) for side in (form, form.dual()))
    return [reduced for reduced in (observable, dual and dual.dual()) if reduced]


def _without_unobservable(form: StateSpace, pole: complex, point: complex) -> StateSpace | None:
    from scipy.linalg import qr

    A, B, C, D = form
    n = len(A)
    # States are scaled by their effect on the outputs at `point`, which is at the pole's frequency.
    effects = np.abs(form.dual().state_response(point))
    gains = np.abs(C) @ np.abs(form.state_response(point))
    output_sizes = nonzero((gains / nonzero(gains.max(axis=0))).max(axis=1))
    scale = 1 / nonzero((effects / output_sizes).max(axis=1))
    test = np.vstack([A - pole * np.eye(n), C])
    magnitudes = np.vstack([np.abs(A) + abs(point) * np.eye(n), np.abs(C)])
    # The second pass is scaled by the mode that the first found, so that its small entries are accurate too.
    mode = np.ones(n)
    for _ in range(2):
        weights = np.maximum(np.abs(mode), _NEARLY_SINGULAR)
        sizes = nonzero(magnitudes @ (scale * weights))
        _, strengths, directions = np.linalg.svd(test * scale * weights / sizes[:, None], full_matrices=False)
        if strengths[-1] > _NEARLY_SINGULAR:
            return None
        mode = np.where(np.abs(directions[-1]) > _ROUND_OFF, directions[-1].conj(), 0.0) * weights
    hidden = np.array([mode.real, mode.imag] if pole.imag else [mode.real])
    dropped, kept = np.split(qr(hidden, mode="r", pivoting=True)[1], [len(hidden)])
    kept.sort()
    # The new state is the old, less the part along the mode that makes the dropped entries zero.
    projection = np.eye(n)[kept]
    projection[:, dropped] = -np.linalg.lstsq(hidden[:, dropped], hidden[:, kept])[0].T
    projection *= scale[kept, None] / scale
    return StateSpace(projection @ A[:, kept], projection @ B, C[:, kept], D)


def _response(entries: TransferMatrix, points: Array) -> tuple[Array, Array]:
    """The matrix at each point, and how far a realisation may differ from it."""
    values = np.zeros((len(points), len(entries), len(entries[0])), dtype=complex)
    round_off = np.zeros(values.shape)
    for i, j in np.ndindex(values.shape[1:]):
        above, below = (np.polyval(part, points) for part in entries[i][j])
        most_above, most_below = (np.polyval(np.abs(part), np.abs(points)) for part in entries[i][j])
        values[:, i, j] = above / below
        round_off[:, i, j] = _ROUND_OFF * (most_above + most_below * np.abs(above / below)) / np.abs(below)
    # An entry that is zero takes its scale from its row and column.
    peaks = np.abs(values).max(axis=0)
    rows = nonzero(peaks.max(axis=1, keepdims=True))
    of_zeros = _COEFFICIENT_ERROR * rows * (peaks / rows).max(axis=0) * (peaks == 0)
    # Far down a roll-off, round-off is large beside the response. A pole that is not hidden still changes more.
    of_roll_off = np.minimum(_COEFFICIENT_ERROR * peaks, np.sqrt(_RESPONSE_TOLERANCE) * np.abs(values))
    return values, _RESPONSE_TOLERANCE * np.abs(values) + of_zeros + of_roll_off + round_off
