"""The bases of the planning controllers: a method states its condition and inherits the rest."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from numbers import Real
from typing import Any, Generic, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ccgym.control import estimating, receding, single_plans, snapshots
from ccgym.control.controller import Controller
from ccgym.control.plan import Plan
from ccgym.control.planner import Method, Planner
from ccgym.control.problem import Problem
from ccgym.control.relinearising import RelinearisingPlanner, make_planner
from ccgym.control.rows import Rows
from ccgym.control.solution import Solution
from ccgym.control.state import ControllerState, initial_state
from ccgym.control.transitions import Transition
from ccgym.control.updates import Update
from ccgym.errors import InputError, Unsupported
from ccgym.model.arguments import checked_array, checked_count, checked_covariance
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.model.sizes import MAX_PLAN_LENGTH
from ccgym.solvers.batch import SolveLog
from ccgym.solvers.routing import SOLVERS

Value = TypeVar("Value")

WHOLE_PLAN = (
    "Its one plan knows when the episode ends. Its inputs are random, and may pass their bounds as often as the risk "
    "allows. If it has no plan, or the actuator clips, or it is updated, it replans by horizon, and those steps count "
    "as fallbacks."
)


class _Computed(Generic[Value]):
    """A property that gives way to a plugin's own attribute of the same name."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, owner: Any, kind: Any = None) -> Value:
        return self._compute(owner) if owner is not None else cast(Value, self)


class ChanceController(Controller):
    """Receding-horizon control with the affine policy u = G w + d. Define `constrain`, or `solve`.

    Options: `feedback` is optimal, lqr, none or a gain K of u = K x; `solver` is auto, stagewise or
    conic; `risk` replaces every budget's risk in the design; `span` is horizon, or episode for one plan over all
    the steps; `linearise` is plan or reference, the path along which to linearise; `parameters` is
    uncertain, or nominal to plan as if they had their values.
    """

    promise = "risk"
    assumes_gaussian = True
    handles_ellipsoids = False  # if not, a scenario that has one is unsupported
    constrained = True  # False for a method that ignores all constraints
    uses_seed = False  # whether `solve` calls `problem.sample`
    saturation: float | None = None  # if set, G acts on the noise's components clipped at this many stds
    carried_size = 0  # the length of the vector that the method keeps per episode
    paid: bool | Array = False  # like `fell_back`: whether the last action's plan exceeds a soft limit at its price
    dropped_rows: bool | Array = False  # likewise: whether that plan left out a row that no input could bring inside

    def __init__(
        self,
        scenario: Scenario,
        *,
        feedback: str | ArrayLike = "optimal",
        solver: str = "auto",
        risk: float | None = None,
        span: str = "horizon",
        linearise: str | None = None,
        parameters: str = "uncertain",
    ) -> None:
        super().__init__(scenario)
        if span not in ("horizon", "episode"):
            raise InputError(f"span: expected horizon or episode but found {span!r}")
        if linearise not in (None, "plan", "reference"):
            raise InputError(f"linearise: expected plan or reference but found {linearise!r}")
        if parameters not in ("uncertain", "nominal"):
            raise InputError(f"parameters: expected uncertain or nominal but found {parameters!r}")
        if solver not in SOLVERS:
            raise InputError(f"solver: expected auto or conic, or else stagewise, but found {solver!r}")
        if risk is not None and not (isinstance(risk, Real) and 0 < risk < 1):
            raise InputError(f"risk: expected a probability between 0 and 1 but found {risk!r}")
        round_one = next((limit for limit in scenario.limits if limit.center is not None), None)
        if round_one and self.constrained and not self.handles_ellipsoids:
            raise Unsupported(f"it handles linear rows only, and {round_one.label!r} is an ellipsoid; try lmi")
        log = SolveLog(self.solves)
        if isinstance(notes := getattr(self, "notes", []), list):  # a plugin may have notes of its own
            self.notes = log.notes = list(notes)
        has_own_solve = type(self).solve not in (ChanceController.solve, TighteningController.solve)
        has_step_function = scenario.system.step is not None and scenario.system.equations is None
        method = Method(
            self.solve,
            self.initial_carried,
            self.update_carried,
            self.carried_size,
            self.constrained,
            self.uses_seed,
            self.saturation,
            solver,
            risk,
            along_plan=linearise == "plan" if linearise else not has_step_function,
            ignores_parameters=parameters == "nominal",
            moves_shares=has_own_solve and self.promise == "risk" and not self.uses_seed,
        )
        if span == "episode":
            if reason := why_no_whole_plan(scenario, method):
                raise Unsupported(reason)
            log.note(WHOLE_PLAN)
        self._planner = make_planner(scenario, method, feedback, log, span == "episode")
        self.relinearises = isinstance(self._planner, RelinearisingPlanner)
        follows_each_plan = span == "episode" or scenario.replan_every == scenario.horizon
        if follows_each_plan and self.closed_loop is False:  # a plugin may use the name for a matrix of its own
            self.closed_loop = True
        self.gain = self._planner.gain  # None where G is optimised
        self.groups = (self._planner.episode_planner or self._planner).first.groups
        self._built_planner = self._planner  # `_planner` follows updates of the model
        self._episode_start = self._planner, scenario.timetable
        self._unused_updates: list[Update] = []
        self._controller_state = initial_state(self._planner, scenario.timetable, [])

    def constrain(self, rows: Rows) -> list[Any]:
        """The cvxpy constraints that stand for one chance constraint."""
        raise NotImplementedError(f"{type(self).__name__} must define constrain(rows) or solve(problem)")

    def solve(self, problem: Problem) -> Solution:
        """The policies for a batch of problems. The fallback calls this too, with the rows relaxed."""
        return problem.convex(self.constrain)

    def carry(self, carried: Array, disturbances: Array) -> Array:
        """`problem.carried` for the next step, given how far each state landed from where it was sent."""
        return carried

    def initial_carried(self) -> Array:
        """`problem.carried` at an episode's start, of length `carried_size`."""
        return np.zeros(self.carried_size)

    def update_carried(self, carried: Array, transition: Transition) -> Array:
        """As `carry`, given all that is known of the step."""
        return self.carry(carried, transition.disturbances)

    def carried_figures(self, carried: Array) -> Mapping[str, Array]:
        """Numbers for the results, by name and with one per episode, from what is carried at its end."""
        return {}

    def plan(
        self,
        x: ArrayLike,
        t: int = 0,
        covariance: ArrayLike | None = None,
        *,
        previous_input: ArrayLike | None = None,
        past_noise: ArrayLike | None = None,
        carried: ArrayLike | None = None,
        seed: int = 0,
    ) -> Plan:
        """The plan from the state estimate x at time t. It depends on the arguments and any `update` alone.

        `covariance` is that of the state about x: by default the Kalman filter's at time t, or zero where
        the state is seen. `past_noise` holds the last disturbances, one per row, up to w(t-1); under output
        feedback, the present estimates of them. `previous_input` is u(t-1), or under dead time the last inputs, one per
        row, up to u(t-1); a single one stands for all of them.
        """
        t, seed, kept = checked_count("t", t), checked_count("seed", seed), self.initial_carried()
        planner = (t == 0 and self._planner.episode_planner) or self._planner
        start = single_plans.checked_start(planner, t, x, covariance, previous_input, past_noise)
        if carried is not None:
            kept = checked_array("carried", carried, kept.shape)
        return single_plans.plan_from(planner, self._controller_state.timetable, t, start, seed, kept)

    def update(self, /, then: str = "hold", **changes: Any) -> None:
        """Replace references, forecasts, offsets, prices, finite bounds, the noise's size or parameters from now on.

        Row 0 is the present time. The last row holds on, or with `then="pattern"` the old schedule resumes. The next
        `act` replans. An update ends with its episode; one that no `act` follows before the next `reset` holds for all
        later episodes, from their start.
        """
        state, update = self._controller_state, Update(deepcopy(changes), then)  # the caller may reuse its arrays
        planner, timetable = update.applied_to(self._planner, state.timetable, state.time + 1)
        self._planner, self._controller_state = planner, update.state_after(state, self._planner, planner, timetable)
        self._unused_updates.append(update)

    def reset(
        self,
        seed: int | None = None,
        *,
        t: int = 0,
        estimate: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        """Start an episode whose first observation is at time t.

        `estimate` and `covariance` describe the state before that observation, in place of x0 and x0_covariance.
        """
        t, n = checked_count("t", t), self.scenario.system.n
        x = None if estimate is None else checked_array("estimate", estimate, (n,))
        spread = None if covariance is None else checked_covariance("covariance", covariance, n)
        self._keep_unused_updates(t)
        self.reset_batch([seed])
        state = self._controller_state
        self._set_state(initial_state(self._planner, state.timetable, state.seeds.tolist(), t, x, spread))

    def act(self, observation: ArrayLike, *, applied: ArrayLike | None = None) -> Array:
        """NaN stands for a missing reading. `applied` is what the actuator really did at the step before."""
        size = len(self._planner.translation.estimator.C)
        observations = checked_array("observation", observation, (size,), takes_nan=True)[None]
        if applied is not None:
            reported = checked_array("applied", applied, (self.scenario.system.m,), takes_nan=True)
            self._controller_state = estimating.with_applied(self._planner, self._started(1), reported[None])
        inputs = self.act_batch(observations)
        self.fell_back = bool(np.any(self.fell_back))
        self.paid = bool(np.any(self.paid))
        self.dropped_rows = bool(np.any(self.dropped_rows))
        return inputs[0]

    def reset_batch(self, seeds: Sequence[int | None]) -> None:
        self._keep_unused_updates(0)
        self._planner, timetable = self._episode_start
        self._set_state(initial_state(planner_of(self), timetable, seeds))

    def act_batch(self, observations: Array) -> Array:
        state = self._started(len(observations))
        shape = (len(state.seeds), len(self._planner.translation.estimator.C))
        checked = checked_array("observations", observations, shape, takes_nan=True)
        with np.errstate(over="ignore", invalid="ignore"):  # a diverging state is the harness's to report
            self._controller_state, inputs = receding.step(self._planner, state, checked)
        self._unused_updates.clear()
        self.fell_back = self._controller_state.fell_back
        self.paid = self._controller_state.paid
        self.dropped_rows = self._controller_state.dropped_rows
        return inputs

    def snapshot(self) -> dict[str, Any]:
        """All that the running episode has left in the controller, as plain JSON for `restore`."""
        return snapshots.save(self._built_planner, type(self).__name__, self._controller_state)

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go on from a snapshot of a controller of the same kind, on the same scenario."""
        self._built_planner.method = planner_of(self).method
        self._planner, state = snapshots.load(self._built_planner, type(self).__name__, snapshot)
        self._unused_updates.clear()
        self._set_state(state)

    @_Computed
    def last_plan(self) -> Plan | None:
        """The plan in force, of a batch's first episode. None before the first `act`, and after an `update`."""
        state = self._controller_state
        return single_plans.plan_in_force(self._planner, state) if state.plans else None

    @cached_property
    def out_of_reach(self) -> list[str]:
        """The labels of the first plan's rows and ellipsoids that none of its inputs can move."""
        first = (self._planner.episode_planner or self._planner).first.horizon
        return [first.layout.label(entry) for entry in np.flatnonzero(first.uncontrollable).tolist()]

    def _set_state(self, state: ControllerState) -> None:
        self._controller_state = state
        flags = state.fell_back, state.paid, state.dropped_rows
        self.fell_back, self.paid, self.dropped_rows = (bool(flag.any()) for flag in flags)

    def _started(self, count: int) -> ControllerState:
        """The state; if no reset has come, that of so many new episodes."""
        state = self._controller_state
        return state if len(state.seeds) else initial_state(planner_of(self), state.timetable, [None] * count)

    def _keep_unused_updates(self, t: int) -> None:
        while self._unused_updates:
            self._episode_start = self._unused_updates.pop(0).applied_to(*self._episode_start, t)


def why_no_whole_plan(scenario: Scenario, method: Method) -> str | None:
    for key in ("control_horizon", "cost.preview", "cost.function"):
        if scenario.uses(key):
            return f"span=episode cannot handle {key}, which is about plans of one horizon"
    if method.carried_size:
        return "span=episode plans once, and this method carries a state from plan to plan"
    if scenario.steps * (scenario.system.n + scenario.system.m) > MAX_PLAN_LENGTH:
        return f"span=episode needs steps x (states + inputs) of {MAX_PLAN_LENGTH:,} at most"
    return None


def plans_whole_episode(controller: ChanceController) -> bool:
    return controller._planner.episode_planner is not None


def was_updated(controller: ChanceController) -> bool:
    """Whether its present or its next episode has other schedules, noise or parameters than its scenario."""
    timetables = controller._controller_state.timetable, controller._episode_start[1]
    return any(timetable is not controller._built_planner.scenario.timetable for timetable in timetables)


def changed_attributes(controller: ChanceController) -> list[str]:
    """A sentence for each attribute that changed after a remembered method had read it."""
    return controller._planner.log.stale


def planner_of(controller: ChanceController) -> Planner:
    """With the method as it is now: a plugin may set these three attributes after the base class's `__init__`."""
    planner = controller._planner
    planner.method = planner.method._replace(
        carried_size=controller.carried_size, uses_seed=controller.uses_seed, constrained=controller.constrained
    )
    if planner.episode_planner is not None:
        planner.episode_planner.method = planner.method
    return planner


def was_clipped(controller: ChanceController) -> Array:
    """For each episode, whether the last input was cut to the range of [actuator] before the plant could do that."""
    state = controller._controller_state
    return np.any(state.clipping, axis=1) & np.all(state.commanded == state.applied, axis=1)


def reported_figures(controller: ChanceController) -> Mapping[str, Array]:
    state = controller._controller_state
    return controller.carried_figures(state.carried.copy()) if len(state.seeds) else {}


class TighteningController(ChanceController):
    """Keeps mean + factor std <= 0 for every row, on the stagewise solver. Define `factor`, or `factors`."""

    def factor(self, risk: float, count: int) -> float:
        """The multiple of the std for a group of `count` rows that share `risk`."""
        raise NotImplementedError(f"{type(self).__name__} must define factor(risk, count)")

    def factors(self, rows: Rows) -> ArrayLike:
        """The multiples for one group, where they differ by row or need more than its risk and size."""
        return self.factor(rows.risk, len(rows))

    def solve(self, problem: Problem) -> Solution:
        return problem.tighten(problem.per_row(self.factors))
