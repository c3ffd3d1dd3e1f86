"""The policies that answer a batch: what every solver returns.

A policy is a mean path and a feedback: u(k) = mean input + (base gains[k] + gains[k]) (s(k) - its mean). A solver
that works on dense matrices gives a causal V in place of the gains.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.solvers.batch import Batch, Feedback
from ccgym.solvers.forms import FAILED, OPTIMAL

NOTHING = np.zeros(0)


class Answer(NamedTuple):
    """What a dense solver says of one problem."""

    status: int
    v: Array = NOTHING
    V: Array = NOTHING
    relief: Array = NOTHING
    shares: Array = NOTHING
    solver: str = "clarabel"
    reason: str = ""


@dataclass
class Policies:
    """Arrays have a first axis over the batch. Unless a status is OPTIMAL, its other entries mean nothing."""

    batch: Batch
    status: Array
    paths: Array
    mean_cost: Array  # above the base policy's
    feedback: Feedback
    relief: Array  # per entry
    shares: Array  # per row
    dropped: Array  # whether it leaves out an uncontrollable row that it does not keep
    reasons: dict[int, str] = field(default_factory=dict)  # why a solve failed

    @classmethod
    def of_base(cls, batch: Batch) -> "Policies":
        """The base policy for every problem, not yet marked as solved."""
        count, layout = len(batch), batch.horizon.layout
        if batch.feedback is None:
            feedback = Feedback(np.tile(batch.horizon.geometry.reach.std, (count, 1)), np.zeros(count))
        else:
            feedback = batch.feedback.part(np.arange(count))
        relief, shares = np.zeros((count, layout.entries)), np.zeros((count, layout.count))
        status, dropped = np.full(count, FAILED), np.zeros(count, dtype=bool)
        return cls(batch, status, batch.paths.copy(), np.zeros(count), feedback, relief, shares, dropped)

    @classmethod
    def of_rows(
        cls, batch: Batch, status: Array, paths: Array, cost: Array, feedback: Feedback, shares: Array, excess: Array
    ) -> "Policies":
        """From a compiled solver, which knows of rows alone."""
        layout = batch.horizon.layout
        relief = np.zeros((len(status), layout.entries))
        if shares.shape[1] != layout.count:  # lines have none
            shares = np.zeros((len(status), layout.count))
        if batch.has_prices:
            relief[:, : layout.count] = np.maximum(excess, 0.0) * batch.soft[: layout.count]
        if batch.feedback is not None:
            feedback = batch.feedback.part(np.arange(len(status)))
        return cls(batch, status, paths, cost, feedback, relief, shares, np.zeros(len(status), dtype=bool))

    @property
    def solved(self) -> Array:
        return self.status == OPTIMAL

    def part(self, which: Array) -> "Policies":
        status, paths, cost = self.status[which], self.paths[which], self.mean_cost[which]
        feedback = self.feedback.part(which)
        rest = self.relief[which], self.shares[which], self.dropped[which]
        return Policies(self.batch.part(which), status, paths, cost, feedback, *rest)

    def update(self, which: Array, other: "Policies", where: Array | None = None) -> None:
        """Take over the policies of `batch.part(which)`: all of them, or where the mask `where` says."""
        source = np.arange(len(other.status)) if where is None else np.flatnonzero(where)
        target = np.arange(len(self.status))[which][source]
        if not len(source):
            return
        for name in ("status", "paths", "mean_cost", "relief", "shares", "dropped"):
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

    def take(self, b: int, answer: Answer) -> None:
        self.status[b] = answer.status
        self.reasons[b] = answer.reason
        if answer.status != OPTIMAL:
            return
        batch, lifting = self.batch, self.batch.horizon.lifting
        v, V = answer.v, answer.V
        self.paths[b] = batch.paths[b] + apply(lifting.mean.to_path, v)
        self.relief[b] = answer.relief
        # Clarabel leaves a trace on rows that hold, and methods ask whether any row was given up.
        on_rows = self.relief[b, : batch.horizon.layout.count]
        on_rows[on_rows <= batch.tolerance[b]] = 0.0
        if len(answer.shares):
            self.shares[b] = answer.shares
        self.mean_cost[b], spread_cost = v @ v, np.sum(V**2)
        if batch.horizon.base.aid is not None:
            H, H_V, C = lifting.curvatures
            self.mean_cost[b] = v @ (H @ v + 2 * batch.part(np.array([b])).dense_pulls()[0])
            spread_cost = np.sum(V * (H_V @ V + 2 * C))
        if batch.feedback is None:
            self.set_feedback(np.array([b]), Feedback(lifting.stds(V[None]), np.array([spread_cost]), V=V[None]))

    def row_means(self) -> Array:
        """Less their bounds."""
        return self.batch.horizon.layout.values(self.paths) - self.batch.moment.edges.b

    def extra_gains(self, b: int) -> Array | float:
        return 0.0 if self.feedback.gains is None else self.feedback.gains[b]

    def pushes(self, which: Array) -> Array | None:
        """(policies, N, m, length of z): what each input adds to its gains' feedback per unit of z, if anything."""
        horizon, V = self.batch.horizon, self.feedback.V
        own = None if horizon.stages.across is None else horizon.lifting.base_feedback
        if (V is None and own is None) or not horizon.lifting.width:
            return None
        lifting = horizon.lifting
        whole = np.zeros((len(which), *lifting.causal.shape)) if V is None else V[which]
        if own is not None:
            whole += own[:, : lifting.width]
        return (lifting.moves.to_feedforward @ whole).reshape(len(which), horizon.places.N, horizon.places.m, -1)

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
