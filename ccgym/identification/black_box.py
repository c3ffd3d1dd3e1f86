"""A state-space model from a log alone: its order, its dead times and its coefficients.

Signals come here less their means and in units of their standard deviations.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.identification.kalman import FilterModel, MeasuredSignals, signals, without_blind_rows
from ccgym.identification.likelihood import (
    LEAST_VARIANCE,
    ParameterEstimate,
    maximise,
    with_fitted_start,
    with_unbiased_noise,
)
from ccgym.identification.subspace import likely_delays, subspace_model
from ccgym.model.linalg import Array

HIGHEST_ORDER = 12
# Orders and dead times are compared on this many rows at most.
SEARCHED_ROWS = 10_000
# The regression's dead times may be this much too short.
_DELAY_MARGIN = 3
_SUBSPACE_LAGS = (8, 25)
# The gain in deviance at which a search ends, and its most iterations.
_GLANCE, _ROUGH, _FINE = (0.1, 6), (0.1, 30), (1e-3, 300)
# A smaller gain in Schwarz's criterion is no strong evidence for a higher order (Kass and Raftery, 1995).
_LEAST_EVIDENCE = 6
# A smaller one may come from searching on, and not from another dead time.
_LEAST_GAIN = 0.5
# An output or a difference with less than this outside the states before it follows from them.
_LEAST_NEW = 1e-7


@dataclass(frozen=True, eq=False)
class CanonicalForm:
    """The observability form in differences: each state is an output, or the step that another takes unforced.

    So no two sets of coefficients give one plant, and fast sampling costs no digits.
    """

    states: list[tuple[int, int]]  # of each, its output and how often that is differenced
    fixed: Array  # [[A - I, B], [C, D]], with zeros where it is free
    free: Array

    @property
    def offsets(self) -> Array:
        """Their places in theta."""
        return np.flatnonzero(np.nonzero(self.free)[1] == self.free.shape[1] - 1)

    def bounds(self, count: int, has_offsets: bool) -> tuple[Array, Array]:
        low, high = np.full(count, -np.inf), np.full(count, np.inf)
        low[len(self.states) - len(self.fixed) :] = LEAST_VARIANCE
        if not has_offsets:
            low[self.offsets] = high[self.offsets] = 0
        return low, high

    def model(self, theta: Array) -> FilterModel:
        """theta is the free coefficients, x0, a lower triangular factor of Q, and R's diagonal."""
        n, p = len(self.states), len(self.fixed) - len(self.states)
        count, system, factor = self.free.sum(), self.fixed.copy(), np.zeros((n, p))
        system[self.free] = theta[:count]
        factor[np.tri(n, p, dtype=bool)] = theta[count + n : -p]
        A, B, C, D = system[:n, :n] + np.eye(n), system[:n, n:], system[n:, :n], system[n:, n:]
        return FilterModel(A, B, C, D, factor @ factor.T, np.diag(theta[-p:]), theta[count : count + n])


class CandidateModel(NamedTuple):
    form: CanonicalForm
    delay: Array
    estimate: ParameterEstimate
    criterion: float  # Schwarz's

    @property
    def model(self) -> FilterModel:
        return self.form.model(self.estimate.theta)


def canonical(model: FilterModel) -> tuple[CanonicalForm, Array]:
    """The form that suits a model, and the model's theta in it."""
    p, n = model.C.shape
    change = model.A - np.eye(n)
    states: list[tuple[int, int]] = []
    T = np.zeros((0, n))
    waiting = [(output, 0, row) for output, row in enumerate(model.C)]
    while len(states) < n:
        if not waiting:
            raise np.linalg.LinAlgError("the outputs do not show all states")
        output, differences, row = waiting.pop(0)
        if np.linalg.norm(row - row @ np.linalg.pinv(T) @ T) > _LEAST_NEW * np.linalg.norm(row):
            states.append((output, differences))
            T = np.vstack([T, row])
            waiting.append((output, differences + 1, row @ change))
    inverse = np.linalg.inv(T)
    system = np.block([[T @ change @ inverse, T @ model.B], [model.C @ inverse, model.D]])

    # A row that only names a state is fixed, and a shift of that state takes up its offset.
    fixed, free, shift = np.zeros(system.shape), np.ones(system.shape, dtype=bool), np.zeros(n)
    free[n:, n:-1] = False
    for place, (output, differences) in enumerate(states):
        naming = states.index((output, differences - 1)) if differences else n + output
        fixed[naming, place], shift[place] = 1, system[naming, -1]
        free[naming, :n] = free[naming, -1] = False
    system[:, -1] -= system[:, :n] @ shift

    # The outputs cannot tell more sources of noise apart than they are many.
    values, vectors = np.linalg.eigh(model.Q)
    root = np.pad(T @ vectors * np.sqrt(np.abs(values)), [(0, 0), (p, 0)])[:, -p:]
    factor = np.pad(np.linalg.qr(root.T).R.T, [(0, 0), (0, max(p - n, 0))])
    parts = [system[free], T @ model.x0 + shift, factor[np.tri(n, p, dtype=bool)], np.diag(model.R)]
    return CanonicalForm(states, fixed, free), np.concatenate(parts)


def identify(u: Array, d: Array, y: Array, order: int | None, report: Callable[[str], None]) -> CandidateModel:
    """The best model by Schwarz's criterion. Orders rise until two in a row bring no gain."""
    rows = _liveliest(np.hstack([u, d]))
    delay = likely_delays(signals(u[rows], d[rows], y[rows], np.zeros(u.shape[1], dtype=int)), u.shape[1])
    search = _OrderSearch(u[rows], d[rows], y[rows], int(delay.max()) + _DELAY_MARGIN)
    best: CandidateModel | None = None
    for n in range(1, (order or max(HIGHEST_ORDER, 2 * y.shape[1])) + 1):
        if not order and best and (n > max(len(best.form.states), y.shape[1] - 1) + 2 or not search.supports(n)):
            break
        report(f"order {n}")
        # At a lower order, a dead time may have stood in for a lag.
        starts = np.unique([delay, best.delay if best else delay, 0 * delay], axis=0)
        found = search.best_of_order(n, starts)
        if found and (best is None or found.criterion < best.criterion - _LEAST_EVIDENCE or n == order):
            best = found
    if best is None or (order and len(best.form.states) != order):
        raise InputError(f"the log supports no model of order {order or 1}: its outputs show fewer states")
    report(f"order {len(best.form.states)}, all rows")
    return _OrderSearch(u, d, y, int(best.delay.max())).finished(best)


def _liveliest(v: Array) -> slice:
    """The stretch of the log in which the inputs and disturbances vary most."""
    stretches = [slice(start, start + SEARCHED_ROWS) for start in range(0, len(v) - SEARCHED_ROWS + 1, 1000)]
    filled = np.nan_to_num(v)
    return max(stretches, key=lambda rows: np.prod(filled[rows].std(axis=0) + 1e-3), default=slice(None))


class _OrderSearch(NamedTuple):
    u: Array
    d: Array
    y: Array
    skipped: int  # the first rows, which inputs from before the log drive; the same for all that are compared

    def signals(self, delay: Array) -> MeasuredSignals:
        y = without_blind_rows(self.y, np.hstack([self.u, self.d]), self.skipped)
        return MeasuredSignals(*(part[self.skipped :] for part in signals(self.u, self.d, y, delay)))

    def supports(self, order: int) -> bool:
        """Whether there are five readings for each parameter."""
        each = self.u.shape[1] + self.d.shape[1] + 2 * self.y.shape[1] + 1
        return 5 * order * each <= np.isfinite(self.y).sum()

    def refined(
        self, form: CanonicalForm, theta: Array, delay: Array, effort: tuple[float, int] = _ROUGH, offsets: bool = True
    ) -> CandidateModel:
        low, high = form.bounds(len(theta), offsets)
        estimate = maximise(form.model, self.signals(delay), theta, low, high, *effort)
        return CandidateModel(form, delay, estimate, estimate.deviance + len(theta) * np.log(np.isfinite(self.y).sum()))

    def finished(self, rough: CandidateModel) -> CandidateModel:
        """The log's means are the plant's point of rest, unless Akaike's criterion asks for offsets from them."""
        theta, first = rough.estimate.theta.copy(), rough.form.free.sum()
        theta[first : first + len(rough.form.states)] = with_fitted_start(rough.model, self.signals(rough.delay)).x0
        best = self.refined(rough.form, theta, rough.delay, _FINE)
        centred = self.refined(best.form, best.estimate.theta, best.delay, _FINE, offsets=False)
        form, delay, estimate, criterion = (
            centred if centred.criterion < best.criterion + 2 * len(best.form.offsets) else best
        )
        count, bounds = len(estimate.theta) - form.free.sum() - len(form.states), form.bounds(len(estimate.theta), True)
        estimate = with_unbiased_noise(form.model, self.signals(delay), estimate, *bounds, count)
        return CandidateModel(form, delay, estimate, criterion)

    def from_subspace(self, order: int, delays: Array) -> CandidateModel | None:
        """The likelihood has local maxima, so there are several starts."""
        found = []
        for lags, delay in product(_SUBSPACE_LAGS, delays):
            with suppress(np.linalg.LinAlgError):  # this start has fewer states
                form, theta = canonical(subspace_model(self.signals(delay), order, lags))
                found.append(self.refined(form, theta, delay, _GLANCE))
        best = min(found, key=lambda each: each.criterion, default=None)
        if best is None or not np.isfinite(best.criterion):
            return None
        return self.refined(best.form, best.estimate.theta, best.delay)

    def best_of_order(self, order: int, starts: Array) -> CandidateModel | None:
        """Each dead time moves by a step for as long as that gains."""
        if (best := self.from_subspace(order, starts)) is None:
            return None
        tried, first = {tuple(best.delay)}, best
        while True:
            before = best
            for move in np.kron(np.eye(len(best.delay), dtype=int), [[-1], [1]]):
                while (moved := best.delay + move).min() >= 0 and tuple(moved) not in tried:
                    tried.add(tuple(moved))
                    found = self.refined(best.form, best.estimate.theta, moved)
                    if found.criterion < best.criterion - _LEAST_GAIN:
                        best = found
            if best is before:
                break
        fresh = None if best is first else self.from_subspace(order, best.delay[None])
        return fresh if fresh and fresh.criterion < best.criterion else best
