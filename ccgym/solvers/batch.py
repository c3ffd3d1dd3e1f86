"""A batch of horizon problems that differ in their start: what every solver is handed."""

import copy
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccgym.model.linalg import Array, apply
from ccgym.solvers.baseline.geometry import LIKELY_STDS
from ccgym.solvers.baseline.horizon import Horizon, Moment
from ccgym.solvers.forms import Margin, Margins

RELIEF_PRICE = 1e4  # how much more the rows count than the cost in a relaxed problem; more would cost its accuracy
INPUT_PRICE = 1e2  # and how much more again an input's row counts, since an actuator cannot be argued with
EDGE = 0.25  # of the tolerance: how far bounds are moved out for a problem that has no inside


@dataclass
class Ledger:
    """What a controller learns of its solves."""

    solves: Counter[str]  # problems, by who answered them
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


class Feedback(NamedTuple):
    """How a batch of policies answers the noise, beyond the base policy. None stands for zeros."""

    std: Array  # (problems, directions)
    cost: Array  # (problems,), above the base policy's
    gains: Array | None = None  # (problems, N, m, states), added to the base policy's
    V: Array | None = None  # (problems, N m, width), as in `Lifting`

    def part(self, which: Array) -> "Feedback":
        gains, V = (None if part is None else part[which] for part in (self.gains, self.V))
        return Feedback(self.std[which], self.cost[which], gains, V)


class Batch:
    """Offsets are the rows' means under the base policy, less their bounds, with the back-off."""

    def __init__(self, horizon: Horizon, moment: Moment, paths: Array, solver: str, ledger: Ledger) -> None:
        self.horizon = horizon
        self.moment = moment
        self.paths = paths
        self.solver = solver  # that the user asked for
        self.ledger = ledger
        self.offsets, self.tolerance, self.lost = horizon.geometry.offsets(paths, moment.edges)
        self.soft = horizon.layout.soft  # per entry: whether it has a price of relief
        self.prices = horizon.layout.price[None]  # (problems or 1, entries)
        self.has_prices = horizon.layout.has_soft
        self.is_relaxed = False
        self.feedback: Feedback | None = None  # if it is fixed, problem by problem
        self.excuses = False  # whether entries that are out of reach may be left out

    def __len__(self) -> int:
        return len(self.paths)

    def __copy__(self) -> "Batch":
        """In a fifth of the usual time, which counts in a small solve."""
        twin = object.__new__(Batch)
        vars(twin).update(vars(self))
        return twin

    def part(self, which: Array) -> "Batch":
        part = copy.copy(self)
        part.paths = self.paths[which]
        part.offsets = self.offsets[which]
        part.tolerance = self.tolerance[which]
        part.lost = self.lost[which]
        if len(self.prices) > 1:
            part.prices = self.prices[which]
        if self.feedback is not None:
            part.feedback = self.feedback.part(which)
        return part

    def price(self, b: int) -> Array:
        return self.prices[b % len(self.prices)]

    def margins(self, function: Margin | None, offsets: ArrayLike, parameters: ArrayLike, shares: ArrayLike) -> Margins:
        """With each row's share fixed."""
        count = self.horizon.layout.count
        table = np.empty((len(self), 4, count))
        table[:, 0] = self.offsets + offsets
        table[:, 1] = parameters
        table[:, 2] = shares
        table[:, 3] = self.prices[:, :count]
        return Margins(function, table, np.full(count, -1, dtype=np.int64))

    def with_feedback(self, feedback: Feedback) -> "Batch":
        fixed = copy.copy(self)
        fixed.feedback = feedback
        return fixed

    def with_prices(self, soft: Array, prices: Array | float) -> "Batch":
        """With these entries priced, and all others hard."""
        priced = copy.copy(self)
        priced.soft = soft
        priced.has_prices = bool(soft.any())
        priced.prices = np.atleast_2d(np.where(soft, prices, np.inf))
        return priced

    def without_excuses(self) -> "Batch":
        strict = copy.copy(self)
        strict.excuses = False
        return strict

    def without_back_off(self) -> "Batch":
        """The rows moved just outside their bounds, for problems that are feasible but have no inside."""
        edge = copy.copy(self)
        edge.offsets = self.horizon.layout.values(self.paths) - self.moment.edges.b - EDGE * self.tolerance
        return edge

    def relaxed(self, entries: Array) -> "Batch":
        """Price the excess of these entries, each in units of its scale, well above the cost. Soft ones stay so."""
        horizon, geometry = self.horizon, self.horizon.geometry
        moved = geometry.effect > 0
        needed = (self.offsets + LIKELY_STDS * geometry.std)[:, moved] / geometry.effect[moved]
        size = needed.max(axis=1, initial=horizon.policy_size)  # of v and V
        effects = (horizon.effects / geometry.relief_scale)[entries & ~horizon.out_of_reach & (horizon.effects > 0)]
        price = RELIEF_PRICE * size / (np.median(effects) if len(effects) else 1.0)
        prices = price[:, None] * np.where(horizon.layout.on_input, INPUT_PRICE, 1.0) / geometry.relief_scale
        relaxed = self.with_prices(entries | self.soft, np.where(self.soft, self.prices, prices))
        relaxed.is_relaxed = True
        return relaxed

    def pulls(self) -> Array:
        """Half the true cost's gradient at each aided base path, by the path."""
        aid = self.horizon.base.aid
        assert aid is not None
        pulls = aid.removed * (aid.anchor - self.horizon.places.by_stage(self.paths))
        pulls[:, -1, self.horizon.places.states :] = 0.0
        return pulls

    def dense_pulls(self) -> Array:
        """The same, by v."""
        return apply(self.horizon.lifting.mean.to_path.T, self.pulls().reshape(len(self), -1))
