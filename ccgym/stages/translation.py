"""From a scenario to the stage form at any time."""

import numpy as np

from ccgym.errors import Unsupported
from ccgym.model.linalg import Array, apply
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import Timetable
from ccgym.stages.augmented import AugmentedPlant
from ccgym.stages.charges import bounds_and_prices
from ccgym.stages.costs import StageCosts
from ccgym.stages.estimation import Estimator
from ccgym.stages.form import Dimensions, Signals, Stages
from ccgym.stages.layout import Layout

# In a matrix per stage, over all stages. Planning takes about a dozen such arrays, so this is some 10 GB.
MOST_ENTRIES = 100_000_000


class Translation:
    """What is the same at all times, and the ways to get the rest."""

    def __init__(self, scenario: Scenario, whole: bool = False, delay: int = 0) -> None:
        """With `whole`, the stages are all of an episode's, and what is tied to the horizon repeats in each window.

        Plans look `delay` steps ahead, over a dead time that all inputs have.
        """
        self.scenario = scenario
        self.whole = whole
        self.estimator = Estimator(scenario)
        self.plant = AugmentedPlant(scenario)  # whose state a controller keeps
        self.stage_plant = AugmentedPlant(scenario, delay) if delay else self.plant
        horizon = scenario.steps if whole else scenario.horizon
        self.dims = Dimensions(horizon + delay, scenario.system.n, self.stage_plant.size, scenario.system.m, delay)
        self._check_size()
        self._held = np.pad(np.zeros(horizon, dtype=bool) if whole else scenario.held, (delay, 0))
        self.costs = StageCosts(scenario, self.dims, self.stage_plant.history)
        self._across = self.costs.across()

    def stages(self, t: int) -> Stages:
        dims, cost = self.dims, self.scenario.cost
        is_constant = self.estimator.phase(t + 1) == self.estimator.phase(t + 2)
        steps = [self.stage_plant.step(t + k) for k in range(min(dims.N, 2) if is_constant else dims.N)]
        A, B = (_held_on(np.array(matrices), dims.N) for matrices in zip(*steps))
        if dims.delay:
            A, B, past = A.copy(), B.copy(), self.stage_plant.past
            # Before u(0) acts, the inputs in transit are known, and the past inputs wait for it.
            A[: dims.delay, :, past] = np.eye(dims.states)[:, past]
            B[: dims.delay] = 0.0
            A[dims.horizon :, : past.start] = B[dims.horizon :, : past.start] = 0.0
        from_state = self.prediction(t, np.eye(self.plant.size)).mT
        root, charged_root = self.costs.roots(t)
        last_input = self.stage_plant.last_input
        return Stages(
            dims,
            A,
            B,
            from_state,
            self._held,
            last_input,
            root,
            charged_root,
            self._across,
            cost.function,
            cost.samples,
        )

    def signals(self, timetable: Timetable, t: int) -> Signals:
        dims, costs = self.dims, self.costs
        drift = np.zeros((dims.N, dims.states))
        drift[: dims.horizon, : dims.n] = timetable.over("drift", t, dims.horizon)
        if in_transit := min(dims.delay, dims.horizon):  # as if all were u_before; `from_state` adds the rest
            drift[:in_transit, : dims.n] += timetable.over("B", t, in_transit) @ self.scenario.u_before
        target, across_target = costs.targets(timetable, t)
        u_ref = np.pad(costs.reference(timetable, "u_ref", t)[:-1], ((dims.delay, 0), (0, 0)))
        bounds = timetable.over("bounds", t, dims.horizon)
        charges = bounds_and_prices(self.scenario, timetable, t, dims.horizon)
        return Signals(drift, target, across_target, costs.price(timetable, t), u_ref, bounds, charges)

    def layout(self, finite_bounds: Array | None) -> Layout:
        return Layout(self.scenario, self.dims, self.stage_plant.last_input, finite_bounds, self.whole)

    def prediction(self, t: int, states: Array, timetable: Timetable | None = None) -> Array:
        """(delay + 1, episodes, states): s up to the stage of u(t), from a controller's states at time t.

        Without a timetable there is no drift, and the map is linear.
        """
        dims, history, past = self.dims, self.plant.history, self.plant.past
        if not dims.delay:
            return states[None]
        kept, inputs = self.stage_plant.history, states[:, past]
        ahead = np.zeros((dims.delay + 1, len(states), dims.states))
        ahead[0, :, : past.start] = states[:, : past.start]
        ahead[..., past.start :] = inputs[:, history.slots(kept.inputs, kept.ages)]
        steps = min(dims.delay, dims.horizon)
        drift = np.zeros((steps, dims.n)) if timetable is None else timetable.over("drift", t, steps)
        for k, B in enumerate(self.scenario.timetable.over("B", t, steps)):
            arriving = inputs[:, history.slots(np.arange(dims.m), history.delay - k)]
            ahead[k + 1, :, : past.start] = apply(self.estimator.transition(t + k)[0], ahead[k, :, : past.start])
            ahead[k + 1, :, : dims.n] += apply(B, arriving) + drift[k]
        return ahead

    def largest_prices(self, timetable: Timetable) -> Array:
        """In magnitude, for each entry of y."""
        cost, schedules, dims = self.scenario.cost, timetable.schedules, self.dims
        on_x, on_u = (np.abs(schedules[name].rows).max(axis=0) for name in ("x_price", "u_price"))
        largest = np.append(np.maximum(on_x, np.abs(cost.terminal_price)), on_u)
        for charge in cost.charges:
            largest = np.maximum(largest, schedules[charge.price_key].rows.max() * np.abs(charge.row))
        return np.insert(largest, [dims.n] * (dims.states - dims.n), 0.0)

    def _check_size(self) -> None:
        if (entries := self.dims.size * self.plant.size) > MOST_ENTRIES:
            length = "steps" if self.whole else "horizon"
            in_transit = f", {self.plant.history.size:,} of them past inputs for system.delay" * bool(
                self.scenario.system.delay.any()
            )
            raise Unsupported(
                f"a plan with {length} = {self.dims.horizon:,} and {self.plant.size:,} states{in_transit} needs "
                f"{entries:,} numbers in one array, and {MOST_ENTRIES:,} is the most; "
                "use a longer step or a shorter plan"
            )


def _held_on(matrices: Array, count: int) -> Array:
    """`count` matrices, of which the last given repeats."""
    if (matrices == matrices[0]).all():
        return np.broadcast_to(matrices[0], (count, *matrices.shape[1:]))
    return matrices[np.minimum(np.arange(count), len(matrices) - 1)]
