"""Which solver takes what, and who takes over when it fails. The choice follows from sizes alone."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers import staged
from ccgym.solvers.baseline.horizon import Horizon
from ccgym.solvers.baseline.regulator import fits_dense
from ccgym.solvers.batch import Batch
from ccgym.solvers.condensed import effort as condensed_effort
from ccgym.solvers.forms import FAILED, INFEASIBLE, OPTIMAL, SPARE_SHARE, Conditions, Lines, Margins
from ccgym.solvers.policies import Answer, Policies
from ccgym.solvers.stagewise import effort as stagewise_effort
from ccgym.solvers.unaided import lqg_policies, vet

SOLVERS = ("auto", "conic", "condensed", "stagewise")
MOST_DENSE_SECONDS = 60.0  # a problem whose dense form would take longer is not handed over, and counts as failed
LEFT_OUT = -1e30  # the offset of a row that is not to count: beyond any plan's reach, and its square is finite
# To tell an infeasible problem from one on which Clarabel stalls: the price of relief, in units of an ordinary
# policy's cost, and the relief, in units of such a policy's effect, that then is more than Clarabel's tolerance.
DECIDING_PRICE, DECIDING_RELIEF = 1e8, 1e-6


def solve_unconstrained(batch: Batch) -> Policies:
    if batch.horizon.stages.function is not None:
        return solve_convex(batch, None)
    batch.ledger.solves["unconstrained"] += len(batch)
    return lqg_policies(batch)


def solve_margins(batch: Batch, margins: Margins, conditions: Conditions | None = None) -> Policies:
    """Keep the rows' margins, and any conditions beside them."""
    horizon = batch.horizon
    if not horizon.layout.count and conditions is None:
        return solve_unconstrained(batch)
    dropped = batch.excuses and len(horizon.rows_out_of_reach) > 0 and _excuse(batch, margins)
    policies = _solve_kept(batch, margins, conditions)
    policies.dropped |= dropped
    return policies


def _solve_kept(batch: Batch, margins: Margins, conditions: Conditions | None) -> Policies:
    horizon = batch.horizon
    if not (np.count_nonzero(batch.lost) or horizon.baseline.restrained):
        return _solve_all(batch, margins, conditions)
    policies = _lqg_where_it_holds(batch, margins) if conditions is None else Policies.of_base(batch)
    if (left := ~policies.solved & ~batch.lost).any():
        policies.update(left, _solve_all(batch.part(left), margins.part(left), conditions))
    return policies


def solve_convex(batch: Batch, conditions: Conditions | None) -> Policies:
    """Conditions that turn out to be linear in each row's mean and std go to our solvers."""
    from ccgym.solvers.conic import program, recognition

    horizon, lines = batch.horizon, None
    if conditions is not None and choice(horizon, batch.solver) != "conic":
        lines = horizon.tables.get_or_make(
            ("lines", conditions.key), lambda: recognition.recognise(horizon, conditions)
        )
    if lines is not None and np.all(lines.signs == 1) and np.all(np.diff(lines.rows) > 0):  # one to a row at most
        factors, offsets = np.zeros(horizon.layout.count), np.full(horizon.layout.count, LEFT_OUT)
        factors[lines.rows], offsets[lines.rows] = lines.factors, lines.offsets
        return solve_margins(batch, batch.margins(None, offsets, factors, 0.0))
    # A row's relief is one number for all its lines, which only the conic solver can state.
    is_plain = not (batch.has_prices or batch.lost.any() or horizon.baseline.restrained)
    policies = _by_lines(batch, lines) if lines is not None and is_plain else Policies.of_base(batch)
    _by_clarabel(policies, np.flatnonzero(policies.status == FAILED).tolist(), partial(program.solve, conditions))
    vet(policies)
    return policies


def _by_lines(batch: Batch, lines: Lines) -> Policies:
    table = np.zeros((len(batch), 4, len(lines.rows)))
    table[:, 0] = lines.signs * batch.offsets[:, lines.rows] + lines.offsets
    table[:, 1] = lines.factors
    table[:, 3] = np.inf
    if batch.excuses:
        table[:, 0, batch.horizon.out_of_reach[lines.rows]] = LEFT_OUT
    margins = Margins(None, table, np.full(len(lines.rows), -1, dtype=np.int64), lines)
    return _counted(batch, *_by_our_solver(choice(batch.horizon, batch.solver), batch, margins))


def choice(horizon: Horizon, asked: str) -> str:
    """The solver for this horizon's margins."""
    if horizon.stages.function is not None:
        return "conic"
    if asked != "auto":
        return asked
    if not horizon.is_staged:
        return "condensed"
    return horizon.tables.get_or_make("quicker solver", lambda: _quicker(horizon))


def _quicker(horizon: Horizon) -> str:
    N, _, states, m = horizon.places
    by_stages = stagewise_effort.seconds(N, states, m, _steered_width(horizon), len(horizon.layout.stage))
    return "condensed" if _dense_seconds(horizon) < by_stages else "stagewise"


def _dense_seconds(horizon: Horizon) -> float:
    if not fits_dense(horizon.places):
        return np.inf
    near = len(horizon.layout.stage) * (0.5 if horizon.base.aid is None else 1.0)  # an aided solve screens nothing
    return condensed_effort.seconds(horizon.places.N, horizon.places.m, _steered_width(horizon), near)


def _steered_width(horizon: Horizon) -> int:
    """Of a step's noise, as far as an optimised feedback answers it."""
    return horizon.uncertainty.drive.shape[2] if horizon.fixed_gains is None else 0


def _solve_all(batch: Batch, margins: Margins, conditions: Conditions | None) -> Policies:
    solver = "conic" if conditions else choice(batch.horizon, batch.solver)
    policies = (
        Policies.of_base(batch) if solver == "conic" else _counted(batch, *_by_our_solver(solver, batch, margins))
    )
    if len(left := (policies.status == FAILED).nonzero()[0]):
        if solver == "stagewise":
            left = _by_condensed_instead(policies, margins, left)
        _by_tangents(policies, margins, conditions, left)
    vet(policies)
    return policies


def _counted(batch: Batch, policies: Policies, iterations: Array) -> Policies:
    solves = batch.ledger.solves
    solved = int(np.count_nonzero(iterations))
    solves["structured"] += solved
    solves["unconstrained"] += len(iterations) - solved
    if failed := policies.status.tolist().count(FAILED):
        solves["handed_over"] += failed
    return policies


def _by_our_solver(solver: str, batch: Batch, margins: Margins) -> tuple[Policies, Array]:
    """With the iterations of each problem that it took on."""
    if solver == "stagewise":
        found = staged.solve(batch, margins)
    else:
        from ccgym.solvers.condensed import batch as condensed

        found = condensed.solve(batch, margins)
    return found or (Policies.of_base(batch), np.zeros(0))


def _by_condensed_instead(policies: Policies, margins: Margins, failed: Array) -> Array:
    """Returns the problems that are still open, and small enough for Clarabel."""
    horizon = policies.batch.horizon
    if _dense_seconds(horizon) > MOST_DENSE_SECONDS:
        for b in failed.tolist():
            margins.evaluate(b, horizon.geometry.std, margins.share[b])  # lets a plugin's margin raise what it raises
            policies.reasons[b] = "the stagewise solver found no answer, and the horizon is too long for another"
        return failed[:0]
    policies.update(failed, _by_our_solver("condensed", policies.batch.part(failed), margins.part(failed))[0])
    return failed[policies.status[failed] == FAILED]


def _by_tangents(policies: Policies, margins: Margins, conditions: Conditions | None, which: Array) -> None:
    if len(which):
        from ccgym.solvers.conic import tangents

        _by_clarabel(policies, which.tolist(), lambda task: tangents.solve(task, margins, conditions))


def _by_clarabel(policies: Policies, which: Iterable[int], solve: Callable[[Any], Answer]) -> None:
    from ccgym.solvers.conic.program import Task

    batch, horizon = policies.batch, policies.batch.horizon
    for b in which:
        if batch.lost[b]:
            continue
        task = Task(batch, b, None if batch.feedback is None else Policies.of_base(batch).dense_feedback(b), False)
        answer = _decided(task, solve)
        if answer.status != OPTIMAL and batch.excuses and horizon.out_of_reach.any():
            answer = _decided(task._replace(excused=True), solve)
            policies.dropped[b] = True
        if answer.status == FAILED:  # a method that improves on a first plan would show no other sign of it
            batch.ledger.note(
                f"A solve failed: {answer.reason}. There the method kept a plan that it had, tried again or fell back, "
                "so its cost may be higher than it need be."
            )
        batch.ledger.solves[answer.solver] += 1
        policies.take(b, answer)


def _decided(task: Any, solve: Callable[[Any], Answer]) -> Answer:
    """Near the edge Clarabel stalls instead of saying infeasible. With every entry priced, there is an inside."""
    answer, batch = solve(task), task.batch
    if answer.status != FAILED or batch.is_relaxed or batch.soft.all():
        return answer
    units = batch.horizon.entry_units
    prices = np.where(batch.soft, batch.price(task.b), DECIDING_PRICE * batch.horizon.policy_size**2 / units)
    eased = solve(task._replace(batch=batch.with_prices(np.ones_like(batch.soft), prices)))
    if eased.status == OPTIMAL and np.any((eased.relief > DECIDING_RELIEF * units) & ~batch.soft):
        return Answer(INFEASIBLE)
    return answer


def _excuse(batch: Batch, margins: Margins) -> Array:
    """Leave out the rows that no input can move and that miss their condition. Their shares go to no other row."""
    rows = batch.horizon.rows_out_of_reach
    if not batch.is_relaxed:  # a soft row pays for what it misses, and results count that
        rows = rows[~batch.soft[rows]]
    missed = margins.excess(batch.horizon.geometry.std, rows) > batch.tolerance[:, rows]
    problems, places = np.nonzero(missed)
    margins.offset[problems, rows[places]] = LEFT_OUT
    margins.share[problems, rows[places]] *= SPARE_SHARE
    return missed.any(axis=1)


def _lqg_where_it_holds(batch: Batch, margins: Margins) -> Policies:
    """LQG's states may grow beyond what any solver could follow, and be within the rows all the same."""
    horizon = batch.horizon
    if not horizon.baseline.restrained or horizon.stages.function is not None:
        return Policies.of_base(batch)
    policies = lqg_policies(batch)
    policies.shares[:] = margins.share
    with np.errstate(over="ignore", invalid="ignore"):
        excess = horizon.layout.values(policies.paths - batch.paths)
        for b in np.flatnonzero(policies.solved).tolist():
            std = policies.feedback.std[b, horizon.layout.direction]
            holds = np.isfinite(std).all() and np.all(
                excess[b] + margins.offset[b] + margins.evaluate(b, std, margins.share[b])[0] <= 0
            )
            policies.status[b] = OPTIMAL if holds else FAILED
    batch.ledger.solves["unconstrained"] += int(policies.solved.sum())
    return policies
