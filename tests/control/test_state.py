"""A controller's state is one record, and nothing else of it depends on an episode."""

import gc
import types

import numpy as np
import pytest

import ccgym
from cart import cart
from ccgym.control import receding
from ccgym.control.chance import planner_of
from ccgym.control.state import initial_state
from ccgym.solvers.conic import program
from ccgym.solvers.policies import DenseAnswer
from ccgym.solvers.problem import FAILED

LIMITS = [{"type": "box", "x_max": [1.3, 0.7], "u_min": -0.6, "u_max": 0.6}]
SENSOR = {"C": [1, 0], "std": 0.02}


@pytest.mark.parametrize(
    ("spec", "changes"),
    [
        ("separation", {"replan_every": 2, "measurement": SENSOR, "system": {"delay": 1}}),
        ("separation:span=episode", {"steps": 8}),
        ("tube", {"horizon": 8}),
        ("scenario", {}),
    ],
)
def test_any_state_goes_on_alike_under_a_planner_that_has_not_seen_it(spec, changes):
    scenario = cart(noise={"std": 0.02}, constraints=LIMITS).replace(**changes)
    planner, fresh = (planner_of(ccgym.make_controller(spec, scenario)) for _ in range(2))
    size = 1 if scenario.measurement else 2
    observations = np.array([1, 0])[:size] * 0.9 ** np.arange(6)[:, None, None] + [[0], [0.01]]
    states, inputs = [initial_state(planner, planner.scenario.timetable, [1, 2])], []
    for observation in observations:
        state, u = receding.step(planner, states[-1], observation)
        states.append(state)
        inputs.append(u)
    for t in reversed(range(6)):
        np.testing.assert_array_equal(receding.step(fresh, states[t], observations[t])[1], inputs[t])


def arrays_held(root):
    seen, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        if id(item) not in seen and not isinstance(item, type | types.ModuleType | types.FunctionType):
            seen[id(item)] = item
            waiting += gc.get_referents(item)
    return sum(isinstance(item, np.ndarray) for item in seen.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "changes"),
    [
        ("lqg", {"period": 2, "system": {"A": [[[1, 0.5], [0, 0.9]], [[0.8, 0.4], [0, 0.6]]]}, "measurement": SENSOR}),
        ("lqg", {"period": 2, "system": {"A": [[[1, 0.5], [0, 0.9]], [[0.8, 0.4], [0, 0.6]]]}}),
        ("tube", {"horizon": 8}),
    ],
)
def test_a_controller_does_not_grow_with_its_steps(spec, changes):
    controller = ccgym.make_controller(spec, cart(noise={"std": 0.02}, constraints=LIMITS).replace(**changes))
    held = []
    for _ in range(2):
        for _ in range(500):
            controller.act(np.zeros(1 if "measurement" in changes else 2))
        held.append(arrays_held(controller))
    assert held[1] <= held[0]


class Adapting(ccgym.TighteningController):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.learned = types.SimpleNamespace(margins=np.zeros(1))
        self.count = 0

    @property
    def margin(self):
        return self.learned.margins[0]

    def factor(self, risk, count):
        return self.margin

    def act(self, observation):
        self.learned.margins += 0.1
        return super().act(observation)


class AdaptingCondition(Adapting):
    def constrain(self, rows):
        return [rows.mean + self.margin * rows.std <= 0]

    def solve(self, problem):
        return problem.convex(self.constrain)


class Counting(Adapting):
    """Changes attributes, but none that its factors depend on."""

    def factors(self, rows):
        self.calls = getattr(self, "calls", 0) + 1
        return np.sqrt(rows.count)

    def act(self, observation):
        self.count += 1
        return super().act(observation)


@pytest.mark.parametrize("kind", [Adapting, AdaptingCondition])
def test_an_attribute_that_changes_after_it_was_read_is_reported(kind):
    scenario = ccgym.load_scenario("corner").replace(steps=3)
    (note,) = ccgym.evaluate(scenario, [kind], 2, jobs=1).summary()["controllers"][0]["notes"]
    assert note.startswith("self.learned changed")
    with pytest.raises(AssertionError, match=r"self\.learned changed"):
        ccgym.testing.check_controller(kind)


def test_other_attributes_may_change():
    controller = Counting(ccgym.load_scenario("corner"))
    for _ in range(3):
        controller.act([1, 1])
    assert controller.calls and not controller.notes


@pytest.mark.parametrize("spec", ["separation", "separation:solver=conic", "saturated"])
def test_a_dropped_row_is_flagged_for_as_long_as_its_plan_runs(spec):
    limits = [{"type": "box", "x_max": 1}]
    scenario = cart(x0=0, horizon=3, replan_every=2, system={"A": 0.9, "B": 1, "delay": 1}, constraints=limits)
    controller, flags = ccgym.make_controller(spec, scenario.replace(noise={"std": 0.01})), []
    for x in (0, 0, 2, 0, 0):
        controller.act(x)
        flags.append((controller.dropped_rows, controller.fell_back))
    assert flags == [(False, False)] * 2 + [(True, False)] * 2 + [(False, False)]


def test_a_solve_that_only_stalled_drops_no_row(monkeypatch):
    class Curved(ccgym.ChanceController):
        def constrain(self, rows):
            return [rows.mean + rows.std**2 <= 0]

    solve = program.solve
    monkeypatch.setattr(
        program, "solve", lambda conditions, task: solve(conditions, task) if task.dropped else DenseAnswer(FAILED)
    )
    scenario = cart(x0=0, system={"A": 0.9, "B": 1, "delay": 1}, constraints=[{"type": "box", "x_max": 1}])
    controller = Curved(scenario)
    controller.act(0)
    assert not (controller.dropped_rows or controller.fell_back)


def test_too_few_samples_promise_nothing():
    scenario = ccgym.load_scenario("spring-mass-paper")
    few, enough = (ccgym.make_controller(spec, scenario) for spec in ("scenario:samples=1", "scenario:samples=1000"))
    assert (few.promise, few.closed_loop, enough.promise, enough.closed_loop) == ("none", False, "risk", True)
