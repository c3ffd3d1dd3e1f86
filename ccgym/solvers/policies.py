"""The policies that answer a batch: what every solver returns.

A policy is a mean path and a feedback: u(k) = mean input + (nominal gains[k] + gains[k]) (s(k) - its mean). A solver
that works on dense matrices gives a causal V in place of the gains.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.solvers.batch import Batch, Feedback
from ccgym.solvers.charges import Charges
from ccgym.solvers.expected import cost_of_gains, cost_of_spread, gaussian_excess, mean_costs, mean_of_function
from ccgym.solvers.lqr.regulator import fits_dense
from ccgym.solvers.problem import FAILED, OPTIMAL, StagePolicy
from ccgym.solvers.running_sums import feedback_on_noise
from ccgym.stages.form import Stages

NOTHING = np.zeros(0)
NOTICEABLE = 1e-6  # a share of the terms of the cost above the nominal one: the accuracy to which the solvers agree


class DenseAnswer(NamedTuple):
    """What a dense solver says of one problem."""

    status: int
    v: Array = NOTHING
    V: Array = NOTHING
    slack: Array = NOTHING
    shares: Array = NOTHING
    solver: str = "clarabel"
    reason: str = ""


@dataclass
class Policies:
    """Arrays have a first axis over the batch. Unless a status is OPTIMAL, its other entries mean nothing."""

    batch: Batch
    status: Array
    paths: Array
    mean_cost: Array  # above the nominal policy's
    feedback: Feedback
    slack: Array  # per entry
    shares: Array  # per row
    dropped: Array  # whether it leaves out an uncontrollable row that it does not keep
    pays_for_back_off: Array  # whether, under prices, the rows' back-off adds noticeably to its cost
    reasons: dict[int, str] = field(default_factory=dict)  # why a solve failed

    @classmethod
    def nominal(cls, batch: Batch) -> "Policies":
        """The nominal policy for every problem, not yet marked as solved."""
        count, layout = len(batch), batch.horizon.layout
        if batch.feedback is None:
            feedback = Feedback(np.tile(batch.horizon.sensitivity.std, (count, 1)), np.zeros(count))
        else:
            feedback = batch.feedback.part(np.arange(count))
        slack, shares = np.zeros((count, layout.entries)), np.zeros((count, layout.count))
        status, dropped = np.full(count, FAILED), np.zeros(count, dtype=bool)
        return cls(batch, status, batch.paths.copy(), np.zeros(count), feedback, slack, shares, dropped, dropped.copy())

    @classmethod
    def of_stage_policy(cls, batch: Batch, found: StagePolicy) -> "Policies":
        """From the stagewise solver, which knows of rows alone."""
        horizon, layout, count = batch.horizon, batch.horizon.layout, len(batch)
        states, sums = horizon.dims.states, horizon.sum_count
        deviations = np.delete(found.path, np.s_[states : states + sums], axis=2) if sums else found.path
        paths = batch.paths + deviations.reshape(count, -1)
        feedback = Feedback(found.std, found.costs[:, 1])
        # These keep the nominal gains to the last bit.
        is_nominal = (found.iterations == 0) & (not batch.has_own_matrices)
        if batch.feedback is not None:
            feedback = batch.feedback.part(np.arange(count))
        elif found.gains.size and sums:
            V = feedback_on_noise(
                horizon.stage_problem, found.gains, horizon.nominal.spread.root, horizon.uncertainty.known
            )
            V[is_nominal] = 0.0
            feedback = feedback._replace(V=V)
        elif found.gains.size:
            gains = found.gains - horizon.gains
            gains[is_nominal] = 0.0
            feedback = feedback._replace(gains=gains)
        slack = np.zeros((count, layout.entries))
        if batch.has_penalties:
            slack[:, : layout.count] = np.maximum(found.excess, 0.0) * batch.soft[: layout.count]
        # Where rows have several linear conditions each, they have no shares.
        shares = found.shares if found.shares.shape[1] == layout.count else np.zeros((count, layout.count))
        mean_cost, spread_cost, back_off_cost = found.costs.T
        dropped, pays = np.zeros((2, count), dtype=bool)
        if (price := batch.time_data.signals.price) is not None or horizon.charges is not None:
            mean_cost = mean_cost + batch.added_charges(paths)
            turnover = 0.0 if price is None else np.sum(np.abs(deviations * price).reshape(count, -1), axis=1)
            pays = back_off_cost > NOTICEABLE * (np.abs(mean_cost) + np.abs(spread_cost) + turnover)
        return cls(batch, found.status, paths, mean_cost, feedback, slack, shares, dropped, pays)

    @property
    def solved(self) -> Array:
        return self.status == OPTIMAL

    def part(self, which: Array) -> "Policies":
        status, paths, cost = self.status[which], self.paths[which], self.mean_cost[which]
        feedback = self.feedback.part(which)
        rest = self.slack[which], self.shares[which], self.dropped[which], self.pays_for_back_off[which]
        return Policies(self.batch.part(which), status, paths, cost, feedback, *rest)

    def on(self, batch: Batch, feedback: Feedback) -> "Policies":
        """The same policies, as answers to another statement of their problems."""
        return replace(self, batch=batch, feedback=feedback)

    def update(self, which: Array, other: "Policies", where: Array | None = None) -> None:
        """Take over the policies of `batch.part(which)`: all of them, or where the mask `where` says."""
        source = np.arange(len(other.status)) if where is None else np.flatnonzero(where)
        target = np.arange(len(self.status))[which][source]
        if not len(source):
            return
        for name in ("status", "paths", "mean_cost", "slack", "shares", "dropped", "pays_for_back_off"):
            getattr(self, name)[target] = getattr(other, name)[source]
        self.set_feedback(target, other.feedback.part(source))
        if other.reasons:
            pairs = zip(target.tolist(), source.tolist())
            self.reasons.update({b: other.reasons[k] for b, k in pairs if k in other.reasons})

    def set_feedback(self, target: Array, feedback: Feedback) -> None:
        parts = []
        for ours, theirs in zip(self.feedback, feedback):
            if ours is None and theirs is not None:
                ours = np.zeros((len(self.status), *theirs.shape[1:]))
            if ours is not None:
                ours[target] = 0.0 if theirs is None else theirs
            parts.append(ours)
        self.feedback = Feedback(*parts)  # type: ignore[arg-type]

    def take(self, b: int, answer: DenseAnswer) -> None:
        self.status[b] = answer.status
        self.reasons[b] = answer.reason
        if answer.status != OPTIMAL:
            return
        batch, lifting = self.batch, self.batch.horizon.lifting
        v, V = answer.v, answer.V
        self.paths[b] = batch.paths[b] + apply(lifting.mean.to_path, v)
        self.slack[b] = answer.slack
        # Clarabel leaves a trace on rows that hold, and methods ask whether any row was given up.
        on_rows = self.slack[b, : batch.horizon.layout.count]
        on_rows[on_rows <= batch.tolerance[b]] = 0.0
        if len(answer.shares):
            self.shares[b] = answer.shares
        self.mean_cost[b], spread_cost = v @ v, np.sum(V**2)
        if not batch.horizon.nominal_is_optimum:
            H, H_V, C = lifting.curvatures
            single = batch.part(np.array([b]))
            self.mean_cost[b] = v @ (H @ v + 2 * single.gradients()[0] @ lifting.mean.to_path)
            self.mean_cost[[b]] += single.added_charges(self.paths[[b]])
            spread_cost = np.sum(V * (H_V @ V + 2 * C))
        if batch.feedback is None:
            self.set_feedback(np.array([b]), Feedback(lifting.stds(V[None]), np.array([spread_cost]), V=V[None]))

    def row_means(self) -> Array:
        """Less their bounds."""
        return self.batch.row_values(self.paths) - self.batch.time_data.bounds.b

    def extra_gains(self, b: int) -> Array | float:
        return 0.0 if self.feedback.gains is None else self.feedback.gains[b]

    def noise_gains(self, which: Array) -> Array | None:
        """(policies, N, m, length of z): what each input adds to its gains' feedback per unit of z, if anything."""
        horizon, V = self.batch.horizon, self.feedback.V
        own = None if horizon.stages.across is None else horizon.lifting.nominal_feedback
        if (V is None and own is None) or not horizon.lifting.width:
            return None
        lifting = horizon.lifting
        whole = np.zeros((len(which), *lifting.causal.shape)) if V is None else V[which]
        if own is not None:
            whole += own[:, : lifting.width]
        return (lifting.moves.to_feedforward @ whole).reshape(len(which), horizon.dims.N, horizon.dims.m, -1)

    def dense_feedback(self, b: int) -> Array:
        """Policy b's V."""
        horizon, feedback = self.batch.horizon, self.feedback
        if feedback.gains is not None and feedback.gains[b].any():
            return horizon.lifting.feedback_of(horizon.lifting.spread_under(horizon.gains + feedback.gains[b]))
        return np.zeros(horizon.lifting.causal.shape) if feedback.V is None else feedback.V[b]

    def spread(self, b: int) -> Array:
        """The random part of policy b's path, per unit of z."""
        lifting = self.batch.horizon.lifting
        spread = lifting.spread.copy()
        spread[:, : lifting.width] += lifting.moves.to_path @ self.dense_feedback(b)
        return spread

    def spread_cost(self, stages: Stages, b: int) -> float:
        horizon = self.batch.horizon
        if self._is_by_gains(b):
            return cost_of_gains(stages, horizon.uncertainty, horizon.gains + self.extra_gains(b))
        return cost_of_spread(stages, self.spread(b))

    def expected_cost(self, b: int, seed: int, samples: int) -> float:
        """As an episode is charged. What has no closed form is averaged over this many draws from the seed."""
        horizon, path = self.batch.horizon, self.paths[b]
        charged = horizon.stages._replace(root=horizon.stages.charged_root)
        total = mean_costs(charged, self.batch.time_data.signals, path[None])[0] + self.spread_cost(charged, b)
        if charged.function is not None:
            total += mean_of_function(
                charged, path + horizon.uncertainty.balanced_sample(seed, samples) @ self.spread(b).T
            )
        if horizon.charges is not None:
            total += self._expected_charges(horizon.charges, b, seed, samples)
        return float(total)

    def _is_by_gains(self, b: int) -> bool:
        V = self.feedback.V
        return self.batch.horizon.stages.across is None and (V is None or not V[b].any())

    def _expected_charges(self, charges: Charges, b: int, seed: int, samples: int) -> float:
        batch, horizon, layout = self.batch, self.batch.horizon, charges.layout
        signals, peaks = batch.time_data.signals, batch.peaks[b]
        if self._is_by_gains(b):
            std = charges.stage_rows.stds(horizon.gains + self.extra_gains(b))[layout.direction]
        else:
            std = np.linalg.norm(layout.T @ self.spread(b), axis=1)
        means, prices = charges.amounts(signals, self.paths[[b]]), signals.charges[1]
        std = prices * std.reshape(prices.shape)
        (paid,) = charges.paid(gaussian_excess(means, std), peaks)
        is_sampled = (layout.is_peak | (not horizon.uncertainty.is_gaussian)) & std.any(axis=0)
        if is_sampled.any() and fits_dense(horizon.dims):
            draws = self.paths[b] + horizon.uncertainty.balanced_sample(seed, samples) @ self.spread(b).T
            paid = np.where(is_sampled, charges.paid(charges.amounts(signals, draws), peaks).mean(axis=0), paid)
        elif is_sampled.any():
            batch.log.note(
                "The horizon is too long to sample cost.charges. So a plan's cost takes the noise as Gaussian, and a "
                "peak as the largest expected charge of one step, which is too little."
            )
        return float(paid.sum())
