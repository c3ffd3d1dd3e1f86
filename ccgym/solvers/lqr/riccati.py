"""The Riccati recursion, in square-root form, and the coordinates in which it leaves the cost a sum of squares.

With u(k) = gains[k] s(k) + feedforward[k] + to_input[k] v(k), the cost is its least value plus the sum of |v(k)|^2.
Working in closed loop keeps powers of an unstable A out, and orthogonal steps keep light weights beside heavy ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ccgym.model.linalg import Array, apply
from ccgym.solvers.lqr.ranks import input_ranks
from ccgym.stages.form import Signals, Stages

# Where the cost cannot see a direction of the input, a move along it is given this share of an ordinary cost. It is
# measured from the optimum, so it leaves that alone, and it is the size of the solvers' gap.
TIE_BREAK = 1e-8
# A price's slope along such a direction that is only round-off, relative to the terms that made it.
FLAT = 1e-9
# A direction counts as nearly free once a unit of v moves an input this many times as far as at its heaviest weight.
NEARLY_FREE = 10.0


class FeedbackLaw(NamedTuple):
    gains: Array  # (N, m, states)
    closed: Array  # (N, states, states): A + B gains
    to_input: Array  # (N, m, m); zero at a held stage
    to_state: Array  # (N, states, m): B to_input
    root: Array  # (N, m, states + m): v from (s, u) less the optimum; zero at a held stage
    tied: Array  # (N, m): the entries of v that the cost cannot see
    units: Array  # (N, m): how much of v makes an ordinary move: 1, or less along directions that cost next to nothing
    # For the feedforward. The cost to go is |value[k] s - sigma(k)|^2 plus a constant.
    value: Array  # (N + 1, states, states)
    rotation: Array  # (N + 1, m + states, terms + states): from the targets of a stage's rows to v's, then to sigma
    free: Array  # (N, m, m): projects an input on the directions that the cost cannot see


def find_law(
    stages: Stages, root: Array, held: Array, variable_size: Array, tie_break: float = TIE_BREAK
) -> FeedbackLaw:
    """The optimal law for these roots that repeats the last input at the held stages."""
    N, _, states, m, _ = stages.dims
    ranks = np.append(input_ranks(stages, root, held, variable_size), 0)
    of_state, of_input = variable_size[:states], variable_size[states:]
    gains, to_input, free = np.zeros((N, m, states)), np.zeros((N, m, m)), np.zeros((N, m, m))
    value, completed = np.zeros((N + 1, states, states)), np.zeros((N, m, states + m))
    rotation = np.zeros((N + 1, m + states, root.shape[1] + states))
    input_weight, least_pivot = np.zeros((N, m)), np.zeros(N)
    for k in reversed(range(N + 1)):
        ahead = np.zeros((states, states + m)) if k == N else value[k + 1] @ np.hstack([stages.A[k], stages.B[k]])
        rows = np.vstack([root[k], ahead])
        if not np.isfinite(np.sum(rows**2)):
            raise OverflowError
        on_state, on_input = rows[:, :states], rows[:, states:]
        rest = np.hstack([on_state, np.eye(len(rows))])
        if k < N and held[k]:
            gains[k] = stages.last_input
            rest[:, :states] += on_input @ gains[k]
        elif k < N:
            rank = ranks[k]
            pivot, rest = _triangularise(on_input * of_input, rest)
            inverse, unseen = _split(pivot[:rank])
            to_input[k] = of_input[:, None] * np.hstack([inverse, unseen])
            free[k] = of_input[:, None] * unseen @ unseen.T / of_input
            gains[k] = -to_input[k, :, :rank] @ rest[:rank, :states]
            completed[k, :rank, :states] = rest[:rank, :states]
            completed[k, :, states:] = np.vstack([pivot[:rank], unseen.T]) / of_input
            rotation[k, :rank] = rest[:rank, states:]
            input_weight[k] = np.linalg.norm(on_input, axis=0)
            least_pivot[k] = np.linalg.norm(pivot[:rank], axis=1).min() if rank else 0.0
            rest = rest[rank:]
        upper, rest = _triangularise(rest[:, :states] * of_state, rest[:, states:])
        value[k, : len(upper)] = upper / of_state
        rotation[k, m : m + len(upper)] = rest[: len(upper)]

    tied = (np.arange(m) >= ranks[:-1, None]) & ~held[:, None]
    # The root of what it usually costs to move an input by its size.
    ordinary = np.median(least_pivot[least_pivot > 0]) if least_pivot.any() else 1.0
    tie_weight = np.where(tied, np.sqrt(tie_break) * ordinary, 1.0)
    to_input /= tie_weight[:, None]
    completed *= tie_weight[..., None]
    heaviest = np.maximum(input_weight.max(axis=0), ordinary / of_input * tied[stages.dims.delay :].any())
    moved = np.linalg.norm(to_input * heaviest[:, None], axis=1)
    units = NEARLY_FREE / np.maximum(moved, NEARLY_FREE)
    closed, to_state = stages.A + stages.B @ gains, stages.B @ to_input
    return FeedbackLaw(gains, closed, to_input, to_state, completed, tied, units, value, rotation, free)


def feedforward(law: FeedbackLaw, stages: Stages, target: Array, signals: Signals) -> tuple[Array, bool]:
    """The law's constant terms, and whether the prices let the cost fall without end."""
    N, _, states, m, _ = stages.dims
    drifted = np.zeros((N + 1, states))
    drifted[:-1] = apply(law.value[1:], signals.drift)
    rotated = apply(law.rotation, np.hstack([target, -drifted]))
    from_ahead = law.rotation[:, :, target.shape[1] :]
    for k in reversed(range(N)):
        rotated[k] += from_ahead[k] @ rotated[k + 1, m:]
    moves, unbounded = rotated[:-1, :m], False
    if signals.price is not None:
        slope, gross = _slopes(law, stages, signals.price)
        unbounded = bool(np.any(law.tied & (np.abs(slope) > FLAT * gross)))
        moves = moves - slope * ~law.tied / 2
    return apply(law.to_input, moves) + apply(law.free, signals.u_ref), unbounded


def _slopes(law: FeedbackLaw, stages: Stages, price: Array) -> tuple[Array, Array]:
    """Of the prices' sum by v, and what they would be if no terms cancelled."""
    states = stages.dims.states
    on_input = price[:-1, states:]
    costate = price[:, :states].copy()  # of a unit of s(k), from k on
    costate[:-1] += apply(law.gains.mT, on_input)
    for k in reversed(range(len(on_input))):
        costate[k] += costate[k + 1] @ law.closed[k]
    slope = apply(law.to_input.mT, on_input + apply(stages.B.mT, costate[1:]))
    gross = apply(np.abs(law.to_input.mT), np.abs(on_input) + apply(np.abs(stages.B.mT), np.abs(costate[1:])))
    return slope, gross


def _triangularise(lead: Array, rest: Array) -> tuple[Array, Array]:
    """(Q' lead, Q' rest) for an orthogonal Q that leaves only the first rows of `lead`, the largest first.

    With the rows sorted and the columns pivoted, each row's round-off is small against that row itself.
    """
    if not len(lead):
        return lead, rest
    order = np.argsort(-np.abs(lead).max(axis=1), kind="stable")
    packed, columns, factors, _, _ = lapack.dgeqp3(lead[order])
    rotated = lapack.dormqr("L", "T", packed[:, : len(factors)], factors, rest[order], 32 * rest.shape[1])[0]
    upper = np.empty((len(factors), lead.shape[1]))
    upper[:, columns - 1] = np.triu(packed[: len(factors)])
    return upper, rotated


def _split(pivot: Array) -> tuple[Array, Array]:
    """The shortest inputs that the pivot maps to unit vectors, and an orthonormal basis of those that it maps to 0."""
    rank, m = pivot.shape
    size = np.linalg.norm(pivot, axis=1)
    if rank == m:
        return np.linalg.inv(pivot / size[:, None]) / size, np.zeros((m, 0))
    basis, upper = np.linalg.qr(pivot.T / size, mode="complete")
    return basis[:, :rank] @ np.linalg.inv(upper[:rank].T) / size, basis[:, rank:]
