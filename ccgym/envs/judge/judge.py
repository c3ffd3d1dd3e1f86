"""Which limits a step broke and what it cost, for the environments and the harness alike."""

from math import sqrt
from typing import Any, Literal, NamedTuple

import numpy as np

from ccgym.envs.actuator import applied_inputs
from ccgym.envs.equations import DrawnPlants, output_errors
from ccgym.envs.judge.episode_cost import EpisodeCost
from ccgym.envs.judge.keep_outs import KeepOutTest, from_center
from ccgym.envs.judge.typical_sizes import ROUND_OFF, magnitudes, typical_sizes
from ccgym.envs.judge.violation import BatchIndex, Thresholds, ViolationTest, input_rounding
from ccgym.envs.plant import PlantState, Product, arriving, batch_product
from ccgym.model.cost import is_charged_per_window
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario

# Thresholds of scheduled bounds are computed for this many steps at once.
_STEPS_AHEAD = 128

_Step = tuple[PlantState, Array, PlantState]  # before, the commanded input, after


class StepJudgement(NamedTuple):
    """One step. `excess` and `broken` have a last axis along `scenario.limits`."""

    # Over the bound, or the depth in a keep-out: negative if safe, -inf where not measured, inf once diverged.
    excess: Array
    broken: Array
    stage_cost: Array
    extra_cost: Array | float  # the terminal cost and the costs per window that fall due
    diverged: Array | bool  # whether the new state is not finite


class Judgement(NamedTuple):
    """Whole episodes."""

    excess: Array  # (episodes, steps, limits), as in StepJudgement
    broken: Array  # (episodes, steps, limits); False where not measured
    cost: Array  # (episodes,): in all; inf, never NaN, after an overflow or outside cost.function's domain
    diverged: Array  # (episodes,): whether the state overflowed


@np.errstate(all="ignore")
def judge_episodes(
    scenario: Scenario, states: Array, inputs: Array, only_judged: bool = True, drawn: DrawnPlants | None = None
) -> Judgement:
    """Judge states (episodes, steps + 1, n) and commanded inputs (episodes, steps, m). Outputs may read `drawn`.

    An episode's numbers are the same to the last bit in any batch.
    """
    episodes, steps, m = inputs.shape
    judge = Judge(scenario, (episodes,), steps=steps, only_judged=only_judged)
    applied = applied_inputs(scenario, inputs)
    excess = np.empty((episodes, steps, len(scenario.limits)))
    broken = np.empty(excess.shape, dtype=bool)
    cost, diverged = np.zeros(episodes), np.zeros(episodes, dtype=bool)
    depth = int(scenario.system.delay.max())
    earlier = np.broadcast_to(scenario.u_before, (episodes, depth + 1, m))
    newest_first = np.concatenate([applied[:, ::-1], earlier], axis=1)

    def state(t: int) -> PlantState:
        past = newest_first[:, steps - t :]
        return PlantState(t, states[:, t], past[:, 0], None, past[:, :depth] if depth else None, drawn)

    before = state(0)
    for t in range(steps):
        after = state(t + 1)
        step = judge.step(before, inputs[:, t], after)
        excess[:, t], broken[:, t] = step.excess, step.broken
        cost += step.stage_cost + step.extra_cost
        diverged |= step.diverged
        before = after
    return Judgement(excess, broken, cost, diverged)


def measured_steps(scenario: Scenario, steps: int) -> Array:
    """Whether each limit is measured at each step: if it is judged and has a bound then.

    A limit that is tied to the horizon is measured only at its stages, and only in whole windows.
    """
    horizon = scenario.horizon
    measured = ~_off_stage(scenario, _unjudged(scenario))[np.arange(steps) % horizon]
    measured[steps - steps % horizon :, [k for k, limit in enumerate(scenario.limits) if limit.tied]] = False
    if scenario.timetable.varies("bounds"):
        measured &= np.isfinite(scenario.timetable.over("stated_bounds", 0, steps))
    return measured


def tolerances(scenario: Scenario) -> Array:
    """(steps, limits): the excess up to which a limit never counts as broken."""
    return Judge(scenario, ()).tolerances()


def _unjudged(scenario: Scenario) -> Array:
    return np.array([not scenario.budgets[limit.budget].judged for limit in scenario.limits], dtype=bool)


def _off_stage(scenario: Scenario, left_out: Array) -> Array:
    """Whether each limit goes unmeasured at each stage of a whole window, as those `left_out` always do."""
    tied = {place: limit for place, limit in enumerate(scenario.limits) if limit.tied}
    off = np.broadcast_to(left_out, (scenario.horizon, len(left_out)))
    off = off.copy() if tied else off
    for place, limit in tied.items():
        off[:, place] = True
        off[list(limit.stages), place] = left_out[place]
    return off


class _StepBuffer:
    """The applied input, the step vector and a 1, side by side in memory that every step uses again.

    Concatenating them anew would be the slowest part of a single step, and cause page faults in a large batch.
    """

    def __init__(self, n: int, m: int, batch: tuple[int, ...], order: Literal["C", "F"]) -> None:
        self._arguments = n, m, batch, order
        joined = np.ones((*batch, 2 * n + 3 * m + 1), order=order)
        parts = np.split(joined, np.cumsum([m, n, m, n, m]), axis=-1)
        self.applied, self.x, self.u, self.x_next, self.u_before, self.one = parts
        self.charged, self.step_vector, self.flat = joined[..., : m + n], joined[..., m:], joined.ravel(order)

    def __reduce__(self) -> tuple[Any, ...]:
        # Copied one by one, the views would no longer share memory.
        return _StepBuffer, self._arguments


class Judge:
    """Judges the steps of an episode in their order, for one plant or for a batch of a given shape.

    The caller silences NumPy's overflow warnings.
    """

    def __init__(
        self,
        scenario: Scenario,
        batch: tuple[int, ...],
        product: Product = apply,
        steps: int | None = None,
        only_judged: bool = False,
    ) -> None:
        """With `only_judged`, a limit with `judged = false` is not measured."""
        self._scenario = scenario
        self._steps = scenario.steps if steps is None else steps
        n, m, N = scenario.system.n, scenario.system.m, scenario.horizon
        self._whole = self._steps - self._steps % N
        self._cost = EpisodeCost(scenario, product)
        self._buffer = _StepBuffer(n, m, batch, "F" if product is batch_product else "C")

        limits = scenario.limits
        with np.errstate(all="ignore"):
            typical = typical_sizes(scenario)
            gains = 1 + np.pad(magnitudes(scenario).sum(axis=1), (0, m))
            on_step = [None if limit.on_window or limit.keep_out else limit for limit in limits]
            self._keep_out_tests = {
                k: KeepOutTest(scenario, one, typical) for k, one in enumerate(limits) if one.keep_out
            }
            self._step_test = ViolationTest(on_step, np.tile(np.arange(n + m), 2), typical, gains, product)
            # A limit on the window is measured at the last step that it reads, on the window so far.
            due: dict[int, list[int]] = {}
            for place, limit in enumerate(limits):
                if limit.on_window:
                    due.setdefault(limit.stages[0], []).append(place)
            variables = np.concatenate([np.tile(part, N + 1 if due else 0) for part in np.split(np.arange(n + m), [n])])
            self._window_tests = {
                stage: (places, ViolationTest([limits[k] for k in places], variables, typical, gains, product))
                for stage, places in due.items()
            }
        self._ahead: tuple[int, Thresholds] | None = None
        left_out = _unjudged(scenario) & only_judged
        self._off_at_end = left_out | np.array([limit.tied for limit in limits], dtype=bool)
        self._off_stage = _off_stage(scenario, left_out) if self._off_at_end.any() else None
        self._window_cost = is_charged_per_window(scenario.cost)
        self._keeps_window = self._window_cost or bool(due)
        self._window: list[_Step] = []
        self._has_linearised_outputs = scenario.has_linearised_outputs

    def step(self, before: PlantState, commanded: Array, after: PlantState) -> StepJudgement:
        """Limits are judged on the commanded input, and the cost on the applied one."""
        t, horizon = before.t, self._scenario.horizon
        stage = t % horizon
        buffer, test = self._buffer, self._step_test
        buffer.applied[...] = after.applied
        buffer.x[...] = before.x
        buffer.u[...] = commanded
        buffer.x_next[...] = after.x
        buffer.u_before[...] = before.applied
        size = sqrt(buffer.flat.dot(buffer.flat))
        thresholds = self._thresholds_at(t) if test.is_scheduled else test.fixed_thresholds
        excess, broken = test.measure(
            buffer.step_vector,
            thresholds,
            size if before.recent is None else size + float(np.abs(before.recent).max()),
            lambda which: np.concatenate(self._rounding_errors((before, commanded, after), which), -1),
            self._excess_of_true_outputs(before, commanded, after) if self._has_linearised_outputs else None,
        )
        if self._keep_out_tests:
            self._measure_keep_outs((before, commanded, after), excess, broken)
        stage_cost = self._cost.stage(before, buffer.charged, buffer.u_before)

        extra_cost: Array | float = 0.0
        if self._keeps_window and t < self._whole:
            self._window[stage:] = [(before, commanded, after)]
            if stage in self._window_tests:
                places, window_test = self._window_tests[stage]
                excess[..., places], broken[..., places] = self._measure_window(window_test)
            if self._window_cost and stage == horizon - 1:
                extra_cost = self._cost_of_window()
        if after.t == self._steps:
            extra_cost = extra_cost + self._cost.terminal(after)

        diverged: Array | bool = False
        # Ordinary steps pass this one test, and skip the search for overflows. An output may leave its domain at any.
        if not size < 1e50 or self._keeps_window or self._has_linearised_outputs:
            diverged = np.asarray(~np.isfinite(after.x).all(axis=-1))
            lost = ~np.isfinite(buffer.step_vector).all(axis=-1, keepdims=True) | ~(excess < np.inf)
            has_row = thresholds.bound < np.inf
            excess, broken = np.where(has_row, np.where(lost, np.inf, excess), -np.inf), (broken | lost) & has_row
            stage_cost, extra_cost = (np.where(np.isfinite(c), c, np.inf) for c in (stage_cost, extra_cost))
        if self._off_stage is not None:
            off = self._off_stage[stage] if t < self._whole else self._off_at_end
            excess[..., off], broken[..., off] = -np.inf, False
        return StepJudgement(excess, broken, stage_cost, extra_cost, diverged)

    @np.errstate(all="ignore")
    def tolerances(self) -> Array:
        bounds = self._scenario.timetable.over("stated_bounds", 0, self._steps)
        tolerances = self._step_test.thresholds(bounds).tolerance
        for places, test in self._window_tests.values():
            tolerances[:, places] = test.fixed_thresholds.tolerance
        for place, keep_out_test in self._keep_out_tests.items():
            tolerances[:, place] = keep_out_test.tolerances.min()
        return tolerances

    def _measure_keep_outs(self, step: _Step, excess: Array, broken: Array) -> None:
        """Into their places."""
        before, commanded, after = step
        for place, test in self._keep_out_tests.items():
            at = after if test.shape.is_late else before
            p = from_center(self._scenario, test.shape, at.x, commanded, at.t, at.drawn)
            found = test.measure(p, lambda: np.concatenate(self._rounding_errors(step, ...), -1))
            excess[..., place], broken[..., place] = found

    def _excess_of_true_outputs(self, before: PlantState, commanded: Array, after: PlantState) -> Array:
        """For each limit, beyond that of the outputs' tangent."""
        scenario = self._scenario
        at_start, at_end = (output_errors(scenario, at.x, commanded, at.t, at.drawn) for at in (before, after))
        added = np.zeros((*commanded.shape[:-1], len(scenario.limits)))
        for bounds in scenario.timetable.bound_keys.values():
            if bounds.key.endswith((".y_min", ".y_max")):
                errors, has_limit = np.where(bounds.late, at_end, at_start), bounds.places >= 0
                added[..., bounds.places[has_limit]] = bounds.sign * errors[..., has_limit]
        return added

    def _thresholds_at(self, t: int) -> Thresholds:
        first = t - t % _STEPS_AHEAD
        if self._ahead is None or self._ahead[0] != first:
            self._ahead = (
                first,
                self._step_test.thresholds(self._scenario.timetable.over("stated_bounds", first, _STEPS_AHEAD)),
            )
        bounds, tolerances, roundings = self._ahead[1]
        return Thresholds(bounds[t - first], tolerances[t - first], roundings[t - first])

    def _rounding_errors(self, step: _Step, which: BatchIndex) -> tuple[Array, Array, Array, Array]:
        """The rounding error of each part of the step vector."""
        before, commanded, after = step
        A, B = (np.abs(self._scenario.timetable.at(name, before.t)) for name in "AB")
        in_x = ROUND_OFF * np.abs(before.x[which])
        acting = arriving(before, after.applied, self._scenario.system.delay)[which]
        in_next = ROUND_OFF * np.abs(after.x[which]) + apply(A, in_x) + apply(B, input_rounding(acting))
        return in_x, input_rounding(commanded[which]), in_next, input_rounding(before.applied[which])

    def _measure_window(self, test: ViolationTest) -> tuple[Array, Array]:
        def errors(which: BatchIndex) -> Array:
            x, u, x_next, u_before = zip(*(self._rounding_errors(step, which) for step in self._window))
            return self._window_vector([x[0], *x_next], list(u), u_before[0])

        first = self._window[0][0]
        states = [first.x, *(after.x for _, _, after in self._window)]
        inputs = [commanded for _, commanded, _ in self._window]
        y = self._window_vector(states, inputs, first.applied, self._buffer.one)
        flat = y.ravel("K")
        size = sqrt(flat.dot(flat)) + (0.0 if first.recent is None else np.abs(first.recent).max())
        return test.measure(y, test.fixed_thresholds, size, errors)

    def _window_vector(self, states: list[Array], inputs: list[Array], *rest: Array) -> Array:
        """The window vector, with zeros for the steps still to come."""
        if missing := self._scenario.horizon - len(inputs):
            states, inputs = (part + [np.zeros(part[0].shape)] * missing for part in (states, inputs))
        return np.concatenate([*states, *inputs, *rest], -1)

    def _cost_of_window(self) -> Array:
        first = self._window[0][0]
        x = np.stack([first.x, *(after.x for _, _, after in self._window)], axis=-2)
        u = np.stack([after.applied for _, _, after in self._window], axis=-2)
        return self._cost.window(first.t, x, u)
