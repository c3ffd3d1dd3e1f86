"""Which solver takes what: ours where it can, and Clarabel for the rest and for what ours fails on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.batch import Batch
from ccgym.solvers.horizon import Horizon
from ccgym.solvers.lqr.regulator import fits_dense
from ccgym.solvers.policies import DenseAnswer, Policies
from ccgym.solvers.problem import (
    FAILED,
    INFEASIBLE,
    LEFT_OUT,
    OPTIMAL,
    SPARE_SHARE,
    Conditions,
    LinearConditions,
    Margins,
)
from ccgym.solvers.unconstrained import lqg_policies, lqg_where_it_holds

SOLVERS = ("auto", "conic", "condensed", "stagewise")  # condensed is another spelling of auto
MOST_SUMS = 64  # of rows that read several stages, at one time. Each is a state, and time grows as their cube
MOST_INPUTS, MOST_GAINS = 500, 100_000  # of a plan that is handed over. With more, Clarabel would take minutes
# To tell an infeasible problem from one on which Clarabel stalls: the penalty, in units of an ordinary policy's cost,
# and the slack, in units of such a policy's effect, that then is more than Clarabel's tolerance.
DECIDING_PENALTY, DECIDING_SLACK = 1e8, 1e-6
# In an input's sizes. The tie-break costs TIE_BREAK times its square: from here on, a thousandth of an ordinary cost.
FAR_FREE_MOVE = 300.0


def is_stagewise(horizon: Horizon, asked: str) -> bool:
    """Whether our solver takes this horizon's margins."""
    if asked == "conic" or horizon.stages.function is not None or horizon.stages.across is not None:
        return False
    return horizon.sum_count <= (MOST_SUMS if horizon.uncertainty.largest == np.inf else 0)


def solve_unconstrained(batch: Batch) -> Policies:
    if batch.horizon.stages.function is not None:
        return solve_convex(batch, None)
    if batch.horizon.charges is not None or batch.has_own_matrices:
        return _solve_all(batch, batch.margins(None, LEFT_OUT, 0.0, 0.0), None)
    batch.log.solves["unconstrained"] += len(batch)
    return lqg_policies(batch)


def solve_margins(
    batch: Batch, margins: Margins, conditions: Conditions | None = None, lines: LinearConditions | None = None
) -> Policies:
    """Keep the rows' margins, and any conditions beside them. With `lines`, both say the same, a margin per line."""
    horizon = batch.horizon
    if not horizon.layout.count and conditions is None:
        return solve_unconstrained(batch)
    dropped = _drop_uncontrollable(batch, margins, slice(None) if lines is None else lines.rows)
    tries_lqg = conditions is None and horizon.lqg_grows and not batch.has_own_matrices
    if not (tries_lqg or np.count_nonzero(batch.too_far)):
        policies = _solve_all(batch, margins, conditions, lines)
    else:
        policies = lqg_where_it_holds(batch, margins) if tries_lqg else Policies.nominal(batch)
        if (left := ~policies.solved & ~batch.too_far).any():
            policies.update(left, _solve_all(batch.part(left), margins.part(left), conditions, lines))
    policies.dropped |= dropped
    return policies


def solve_convex(batch: Batch, conditions: Conditions | None) -> Policies:
    """Conditions that turn out to be linear in each row's mean and std go to our solver."""
    from ccgym.solvers.conic import recognition

    horizon, lines = batch.horizon, None
    if conditions is not None and is_stagewise(horizon, batch.solver):
        lines = batch.cache.linear_conditions.get_or_make(
            conditions.key, lambda: recognition.recognise(horizon, conditions)
        )
    if lines is not None and np.all(lines.signs == 1) and np.all(np.diff(lines.rows) > 0):  # one to a row at most
        factors, offsets = np.zeros(horizon.layout.count), np.full(horizon.layout.count, LEFT_OUT)
        factors[lines.rows], offsets[lines.rows] = lines.factors, lines.offsets
        return solve_margins(batch, batch.margins(None, offsets, factors, 0.0))
    # A row's slack is one number for all its conditions, which only the conic solver can state.
    if lines is None or batch.has_penalties or horizon.lqg_grows:
        return _solve_all(batch, None, conditions)
    table = batch.margins(None, 0.0, 0.0, 0.0).table[..., lines.rows]
    table[:, 0] = lines.signs * table[:, 0] + lines.offsets
    table[:, 1] = lines.factors
    return solve_margins(batch, Margins(None, table, np.full(len(lines.rows), -1)), conditions, lines)


def _solve_all(
    batch: Batch, margins: Margins | None, conditions: Conditions | None, lines: LinearConditions | None = None
) -> Policies:
    """By our solver if the margins say all, and by Clarabel what is then left."""
    if margins is not None and (conditions is None or lines is not None) and is_stagewise(batch.horizon, batch.solver):
        policies = _by_our_solver(batch, margins, lines)
        left = _to_hand_over(policies)
    else:
        policies, left = Policies.nominal(batch), np.arange(len(batch))
    if len(left):
        _by_clarabel(policies, left, margins if lines is None else None, conditions)
    _note_ties(policies)
    return policies


def _by_our_solver(batch: Batch, margins: Margins, lines: LinearConditions | None) -> Policies:
    from ccgym.solvers.kernels.margins import compile_margin
    from ccgym.solvers.stagewise.solve import solve

    problem = batch.stage_problem()
    if lines is not None:  # each is a row of its own
        problem = problem._replace(direction=problem.direction[lines.rows], sign=problem.sign[lines.rows] * lines.signs)
    if (charges := batch.horizon.charges) is None:
        found = solve(problem, margins)
    else:
        found = charges.solve(solve, problem, margins, batch.time_data.signals, batch.paths, batch.peaks)
    if found is None:
        if margins.function is not None and (refusal := compile_margin(margins.function).refusal):
            batch.log.note(refusal)
        policies, iterated = Policies.nominal(batch), len(batch)
    else:
        policies, iterated = Policies.of_stage_policy(batch, found), int(np.count_nonzero(found.iterations))
    solves, failed = batch.log.solves, (policies.status == FAILED).nonzero()[0].tolist()
    solves["structured"] += iterated - len(failed)
    solves["unconstrained"] += len(batch) - iterated
    for b in failed:
        solves["handed_over"] += 1
        if margins.function is not None:  # lets a plugin's margin raise
            margins.evaluate(b, batch.horizon.row_scaling.std, margins.share[b])
    return policies


def _to_hand_over(policies: Policies) -> Array:
    """The problems that our solver failed on, unless they are too large for Clarabel."""
    failed, horizon = (policies.status == FAILED).nonzero()[0], policies.batch.horizon
    if not len(failed):
        return failed
    entries = horizon.dims.m * horizon.uncertainty.known[:-1].sum() if horizon.fixed_gains is None else 0
    fits = fits_dense(horizon.dims) and horizon.dims.N * horizon.dims.m <= MOST_INPUTS and entries <= MOST_GAINS
    if fits and not policies.batch.has_own_matrices:
        return failed
    reason = "the stagewise solver found no answer" + ", and the horizon is too long for another" * (not fits)
    for b in failed.tolist():
        _take(policies, b, DenseAnswer(FAILED, reason=reason))
    return failed[:0]


def _by_clarabel(policies: Policies, which: Array, margins: Margins | None, conditions: Conditions | None) -> None:
    from ccgym.solvers.conic import program, tangents

    def solve(task: program.Task) -> DenseAnswer:
        return program.solve(conditions, task) if margins is None else tangents.solve(task, margins, conditions)

    batch = policies.batch
    batch.require_dense()
    # Margins show which uncontrollable rows are missed. Of conditions, only a solve can tell.
    may_drop = conditions is not None and batch.drops_uncontrollable and batch.horizon.uncontrollable.any()
    for b in which[~batch.too_far[which]].tolist():
        fixed_V = None if batch.feedback is None else Policies.nominal(batch).dense_feedback(b)
        task = program.Task(batch, b, fixed_V, False)
        answer = _decided(task, solve)
        if answer.status != OPTIMAL and may_drop:
            policies.dropped[b] = answer.status == INFEASIBLE  # a stall shows no row to be missed
            answer = _decided(task._replace(dropped=True), solve)
        batch.log.solves[answer.solver] += 1
        _take(policies, b, answer)


def _take(policies: Policies, b: int, answer: DenseAnswer) -> None:
    if answer.status == FAILED:  # a method that improves on a first plan would show no other sign of it
        policies.batch.log.note(
            f"A solve failed: {answer.reason}. There the method kept a plan that it had, tried again or fell back, "
            "so its cost may be higher than it need be."
        )
    policies.take(b, answer)


def _decided(task: Any, solve: Callable[[Any], DenseAnswer]) -> DenseAnswer:
    """Near the edge Clarabel stalls instead of saying infeasible. With every entry soft, there is an interior."""
    answer, batch = solve(task), task.batch
    if answer.status != FAILED or batch.is_relaxed or batch.soft.all():
        return answer
    units = batch.horizon.entry_units
    penalties = np.where(batch.soft, batch.penalty(task.b), DECIDING_PENALTY * batch.horizon.policy_size**2 / units)
    eased = solve(task._replace(batch=batch.with_penalties(np.ones_like(batch.soft), penalties)))
    if eased.status == OPTIMAL and np.any((eased.slack > DECIDING_SLACK * units) & ~batch.soft):
        return DenseAnswer(INFEASIBLE)
    return answer


def _drop_uncontrollable(batch: Batch, margins: Margins, rows: Array | slice) -> Array | bool:
    """Leave out the conditions that no input can move and that are missed. Their shares go to no other row.

    `rows` gives each condition's row. Returns for each problem whether any was left out.
    """
    horizon = batch.horizon
    if not (batch.drops_uncontrollable and len(horizon.uncontrollable_rows)):
        return False
    # A soft row pays for what it misses, and results count that.
    may_go = (horizon.uncontrollable & (batch.is_relaxed | ~batch.soft))[: horizon.layout.count]
    columns = np.flatnonzero(may_go[rows])
    missed = margins.excess(batch.row_stds()[:, rows], columns) > margins.tolerance[:, columns]
    problems, places = np.nonzero(missed)
    margins.offset[problems, columns[places]] = LEFT_OUT
    margins.share[problems, columns[places]] *= SPARE_SHARE
    return np.count_nonzero(missed, axis=1) > 0


def _note_ties(policies: Policies) -> None:
    batch, nominal = policies.batch, policies.batch.horizon.nominal
    if not (nominal.has_ties and batch.horizon.nominal_is_optimum) or batch.is_relaxed or batch.has_own_matrices:
        return
    if np.any(nominal.free_moves(policies.paths - batch.paths)[policies.solved] > FAR_FREE_MOVE):
        batch.log.note(
            "A plan moved an input that costs nothing so far that the weight which breaks ties may have changed it. "
            "Give that input a small weight in R."
        )
