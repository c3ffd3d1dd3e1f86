"""The cost's keys as roots, targets and prices on the stages."""

import numpy as np
from scipy.linalg import block_diag

from ccgym.model.cost import varies_by_stage
from ccgym.model.linalg import Array, apply, psd_factor, triangular_factor
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable
from ccgym.stages.form import Dimensions
from ccgym.stages.history import History


class StageCosts:
    """Every quadratic term weighs some of the errors (x - x_ref, u - u_ref, y - y_ref, u - last u).

    Weights are kept as roots: a sum of weights would lose a small one beside a large one.
    """

    def __init__(self, scenario: Scenario, dims: Dimensions, history: History) -> None:
        self._scenario = scenario
        self._delay = dims.delay
        self._dims = dims = dims._replace(N=dims.horizon, delay=0)
        self._history = history
        self._reading = self._errors_of_stage()
        weights = self._stage_roots()
        terminal = self._terminal_root()
        self._has_tail = scenario.timetable.riccati is not None
        past = dims.n + (history.ages - 1) * dims.m + history.inputs
        self._in_tail = np.concatenate([np.arange(dims.n), past])  # where x and the history are in a tail's vector
        terms = max(weights.shape[1], dims.n + history.size if self._has_tail else len(terminal))
        self._roots = np.zeros((dims.N + 1, terms, len(self._reading)))
        self._roots[:-1, : weights.shape[1]] = weights[np.arange(dims.N) % len(weights)]
        if not self._has_tail:
            self._roots[-1, : len(terminal)] = terminal
        self._windows = range(0, dims.N - scenario.horizon + 1, scenario.horizon)  # the first stage of each whole one
        self._window_root = None if scenario.cost.M is None or not self._windows else psd_factor(scenario.cost.M).T

    def roots(self, t: int) -> tuple[Array, Array]:
        """What plans minimise, and what an episode is charged."""
        dims = self._dims
        root = self._roots @ self._reading
        root[-1, :, dims.states :] = 0.0
        if self._has_tail:
            tail, _ = self._tail(self._scenario.timetable, t)
            root[-1, : len(tail), : dims.n] = tail[:, : dims.n]
            root[-1, : len(tail), dims.states - self._history.size : dims.states] = tail[:, dims.n :]
            if self._scenario.noise.has_load:
                aimed = root.copy()
                aimed[-1, : len(tail), dims.n : dims.states - self._history.size] = -tail @ self._shift_by_memory(t)
                return aimed, root
        root = self._delayed(root)
        return root, root

    def with_outputs(self, root: Array, target: Array, slopes: Array, offsets: Array) -> tuple[Array, Array]:
        """For each episode, where the outputs are slopes y(k) + offsets. Without dead time."""
        (_, n, states, m, _), outputs = self._dims, self._scenario.outputs
        if outputs is None or self._scenario.cost.Qy is None:
            return np.repeat(root[None], len(slopes), axis=0), np.repeat(target[None], len(slopes), axis=0)
        of_outputs = slice(n + m, n + m + len(outputs.C))
        change = self._roots[..., of_outputs] @ (slopes - self._reading[of_outputs])
        change[:, -1, :, states:] = 0.0
        return root + change, target - apply(self._roots[..., of_outputs], offsets - outputs.offset)

    def across(self) -> Array | None:
        if self._window_root is None:
            return None
        window, width = self._dims._replace(N=self._scenario.horizon), self._dims.width
        across = np.zeros((len(self._windows), len(self._window_root), self._dims.size))
        for rows, first in zip(across, self._windows):
            rows[:, first * width + np.concatenate([window.x(), window.u()])] = self._window_root
        return across.reshape(-1, self._dims.size)

    def targets(self, timetable: Timetable, t: int) -> tuple[Array, Array]:
        """Of the stages, and of the term across them."""
        x_ref, u_ref, y_ref = (self.reference(timetable, name, t) for name in ("x_ref", "u_ref", "y_ref"))
        if self._scenario.outputs is not None:
            y_ref = y_ref - self._scenario.outputs.offset
        target = apply(self._roots, np.hstack([x_ref, u_ref, y_ref, np.zeros(u_ref.shape)]))
        if self._has_tail:
            tail, center = self._tail(timetable, t)
            target[-1, : len(tail)] = tail @ center
        if self._window_root is None:
            return self._delayed(target), np.zeros(0)
        N = self._scenario.horizon
        references = [np.append(x_ref[first : first + N + 1], u_ref[first : first + N]) for first in self._windows]
        return target, apply(self._window_root, np.array(references)).ravel()

    def reference(self, timetable: Timetable, name: str, t: int) -> Array:
        """At stages 0 to N, as a plan made at t sees it."""
        count = self._dims.N + 1
        if self._scenario.cost.preview:
            return timetable.over(name, t, count)
        return np.repeat(timetable.over(name, t, 1), count, axis=0)

    def price(self, timetable: Timetable, t: int) -> Array | None:
        dims = self._dims
        price = np.zeros((dims.N + self._delay + 1, dims.width))
        price[: dims.N, : dims.n] = timetable.over("x_price", t, dims.N)
        price[dims.N, : dims.n] = self._scenario.cost.terminal_price
        price[self._delay : -1, dims.states :] = timetable.over("u_price", t, dims.N)
        return price if price.any() else None

    def _delayed(self, by_step: Array) -> Array:
        """By stage, where the terms on inputs stand `delay` stages later, in places of their own."""
        if not self._delay:
            return by_step
        N, n, _, m, _ = self._dims
        on_inputs = np.flatnonzero(self._roots[:-1, :, np.r_[n : n + m, -m:0]].any(axis=(0, 2)))
        terms = by_step.shape[1]
        by_stage = np.zeros((N + self._delay + 1, terms + len(on_inputs), *by_step.shape[2:]))
        by_stage[: N + 1, :terms] = by_step
        by_stage[:N, on_inputs] = 0.0
        by_stage[self._delay : -1, terms:] = by_step[:-1, on_inputs]
        return by_stage

    def _errors_of_stage(self) -> Array:
        """The map from y(k) to the four errors, before references."""
        dims, outputs = self._dims, self._scenario.outputs
        x = np.eye(dims.n, dims.width)
        u = np.eye(dims.m, dims.width, dims.states)
        y = x[:0] if outputs is None else outputs.C @ x + outputs.D @ u
        past = np.eye(self._history.size, dims.width, dims.states - self._history.size)
        return np.vstack([x, u, y, u - self._history.last @ past])

    def _stage_roots(self) -> Array:
        """(N, or 1 if all are alike, terms, errors)."""
        cost, n, m = self._scenario.cost, self._dims.n, self._dims.m
        cross = np.zeros((n, m)) if cost.Qxu is None else cost.Qxu
        others = block_diag(self._output_root(cost.Qy), _square_root(cost.R_move, m))
        count = self._scenario.horizon if varies_by_stage(cost) else 1
        joint = [np.block([[Q, cross], [cross.T, R]]) for Q, R in zip(cost.Q[:count], cost.R[:count])]
        roots = np.array([block_diag(triangular_factor(weight).T, others) for weight in joint])
        return roots[:, roots.any(axis=(0, 2))]

    def _terminal_root(self) -> Array:
        cost, m = self._scenario.cost, self._dims.m
        nothing = np.zeros((m, m))
        root = block_diag(triangular_factor(cost.terminal).T, nothing, self._output_root(cost.terminal_Qy), nothing)
        return root[root.any(axis=1)]

    def _output_root(self, weight: Array | None) -> Array:
        outputs = self._scenario.outputs
        return _square_root(weight, 0 if outputs is None else len(outputs.C))

    def _shift_by_memory(self, t: int) -> Array:
        """How the tail's centre moves with the noise's memory: a load shifts the steady state, as an offset does."""
        noise, end = self._scenario.noise, t + self._dims.N
        shift = np.zeros((len(self._in_tail), noise.memory_size))
        per_drift = self._scenario.timetable.tail_shift(end)
        if noise.load is not None and per_drift is not None:
            shift[:, noise.source.memory_size :] = per_drift[self._in_tail] @ noise.load.through.at(end)
        return shift

    def _tail(self, timetable: Timetable, t: int) -> tuple[Array, Array]:
        """The root and the centre of a terminal cost that also weighs past inputs, on x and the history."""
        end = t + self._dims.N
        tail = timetable.tail(end) if self._scenario.cost.preview else timetable.tail(end, references_at=t)
        assert tail is not None
        weight, center = tail
        return triangular_factor(weight[np.ix_(self._in_tail, self._in_tail)]).T, center[self._in_tail]


def _square_root(weight: Array | None, size: int) -> Array:
    return np.zeros((size, size)) if weight is None else triangular_factor(weight).T
