"""The way into the stagewise solver: a batch in whitened closed-loop coordinates, and its answers as policies."""

from functools import partial
from typing import Any

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.solvers.baseline.horizon import Horizon
from ccgym.solvers.baseline.law import Law
from ccgym.solvers.batch import Batch, Feedback
from ccgym.solvers.forms import Flow, Margins, StageProgram
from ccgym.solvers.policies import Policies


def solve(batch: Batch, margins: Margins) -> tuple[Policies, Array] | None:
    """As `condensed.batch.solve`."""
    from ccgym.solvers.stagewise import batch as stagewise

    horizon, law = batch.horizon, batch.horizon.base.mean
    program = horizon.tables.get_or_make("stagewise", lambda: _program(horizon))
    pulls = None if horizon.base.aid is None else _pulls(law, batch.pulls())
    fixed_std = None if batch.feedback is None else batch.feedback.std
    if fixed_std is None and (horizon.fixed_gains is not None or not horizon.uncertainty.known[-2]):
        fixed_std = horizon.geometry.reach.std[None]
    direction, sign, tolerance = margins.of_columns(program.direction, program.sign, batch.tolerance)
    source = own = slice(None)
    if margins.lines is not None:  # kept, since the solver prepares each program once
        on_lines = partial(_with_signs, program._replace(direction=direction, sign=sign))
        program, source, own = horizon.tables.get_or_make((direction.tobytes(), sign.tobytes()), on_lines)
    found = stagewise.solve(program, margins, tolerance, pulls, None if fixed_std is None else fixed_std[:, source])
    if found is None:
        return None
    states = horizon.places.states
    paths = batch.paths.copy()
    y = horizon.places.by_stage(paths)
    y[..., :states] += found.deviations
    y[:, :-1, states:] += apply(law.gains, found.deviations[:, :-1]) + apply(law.to_input, found.moves)
    gains = horizon.base.spread.to_input @ found.gains if fixed_std is None else None
    feedback = Feedback(found.std[:, own], found.spread_cost, gains)
    policies = Policies.of_rows(batch, found.status, paths, found.mean_cost, feedback, found.shares, found.excess)
    return policies, found.iterations


def _with_signs(program: StageProgram) -> tuple[StageProgram, Any, Any]:
    """A row of sign 0 reads a std alone. It gets a twin direction, whose mean nothing moves.

    Also returns each new direction's old one, and each old direction's new one.
    """
    count, unsigned = len(program.stage), program.sign == 0
    source = np.repeat(np.arange(count), 1 + np.isin(np.arange(count), program.direction[unsigned]))
    own = np.searchsorted(source, np.arange(count))
    on_means = np.zeros((len(source), program.mean.rows.shape[1]))
    on_means[own] = program.mean.rows
    twinned = program._replace(
        mean=program.mean._replace(rows=on_means),
        spread=program.spread._replace(rows=program.spread.rows[source]),
        stage=program.stage[source],
        hidden_std=program.hidden_std[source],
        length=program.length[source],
        direction=own[program.direction] + unsigned,
        sign=program.sign + unsigned,
    )
    return twinned, source, own


def _program(horizon: Horizon) -> StageProgram:
    base, layout = horizon.base, horizon.layout
    spread = _flow(horizon, base.spread)
    mean = spread if base.mean is base.spread else _flow(horizon, base.mean)
    hidden_std, length = horizon.stage_rows.hidden_std, horizon.geometry.reach.length
    noise = horizon.uncertainty.drive
    return StageProgram(mean, spread, noise, layout.stage, hidden_std, length, layout.direction, layout.sign)


def _flow(horizon: Horizon, law: Law) -> Flow:
    places, aid = horizon.places, horizon.base.aid
    rows = np.hstack([horizon.stage_rows.closed(law.gains), horizon.stage_rows.on_moves(law)])
    if aid is None:
        return Flow(law.closed, law.to_state, rows, np.zeros((0, places.width, places.width)))
    to_stage, to_end = _maps(law)
    weight = np.diag(1.0 * (np.arange(places.width) >= places.states)) - to_stage.mT * aid.removed @ to_stage
    weight[-1] -= to_end.T * aid.removed[: places.states] @ to_end
    return Flow(law.closed, law.to_state, rows, weight)


def _pulls(law: Law, by_path: Array) -> Array:
    states = law.closed.shape[1]
    on_input = by_path[:, :-1, states:]
    on_state = by_path[:, :-1, :states] + apply(law.gains.mT, on_input)
    pulls = np.concatenate([on_state, apply(law.to_input.mT, on_input)], axis=2)
    pulls[:, -1] += apply(np.vstack([law.closed[-1].T, law.to_state[-1].T]), by_path[:, -1, :states])
    return pulls


def _maps(law: Law) -> tuple[Array, Array]:
    """From (d, v) at each stage to its y, and from the last stage's to s(N)."""
    N, m, states = law.gains.shape
    of_state = np.broadcast_to(np.eye(states, states + m), (N, states, states + m))
    to_stage = np.concatenate([of_state, np.concatenate([law.gains, law.to_input], axis=2)], axis=1)
    return to_stage, np.hstack([law.closed[-1], law.to_state[-1]])
