"""The conformance test, for plugin authors."""

import pickle
from os import PathLike
from typing import Any

import cloudpickle
import numpy as np

from ccgym.control.chance import ChanceController, changed_attributes
from ccgym.control.controller import Controller
from ccgym.envs.single import ScenarioEnv
from ccgym.evaluation.running.controller_checks import acts_on_batches
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario
from ccgym.plugins import load_scenario, make_controller

__all__ = ["check_controller"]

# A matrix product over a batch rounds differently from one per episode; a mix-up of episodes is far larger.
_BATCH_ROUND_OFF = 1e-9


def check_controller(
    controller: str | type[Controller],
    scenario: str | PathLike[str] | Scenario = "corner",
    *,
    steps: int = 8,
    **options: Any,
) -> None:
    """Raise AssertionError, naming the fault, unless the controller behaves as the harness expects.

    `controller` is a registered name or a class, and `options` go to it. Its inputs must be finite and of the
    right shape, repeat for a seed, and be the same after `reset`, after pickling and in a batch. If it has a
    `plan`, that must not depend on earlier calls, and its G must be causal. No attribute that `factor` or
    `constrain` reads may change as it acts.
    """
    loaded = load_scenario(scenario)

    def build() -> Controller:
        if isinstance(controller, str):
            return make_controller(controller, loaded, **options)
        return controller(loaded, **options)

    steps = min(steps, loaded.steps)
    used = build()
    seen, inputs = _episode(used, loaded, 1, steps)
    if isinstance(used, ChanceController):
        _require(not changed_attributes(used), " ".join(changed_attributes(used)))
    _require(np.array_equal(_episode(build(), loaded, 1, steps)[1], inputs), "the same seed gives other inputs")
    other_seen, other_inputs = _episode(build(), loaded, 2, steps)
    _require(np.array_equal(_episode(used, loaded, 2, steps)[1], other_inputs), "reset() does not forget")
    try:
        copy = pickle.loads(cloudpickle.dumps(used))
    except Exception as error:
        raise AssertionError(f"the controller does not pickle after use: {error}") from error
    _require(np.array_equal(_episode(copy, loaded, 1, steps)[1], inputs), "a pickled copy gives other inputs")
    if acts_on_batches(used):
        used.reset_batch([1, 2])
        together = np.array([used.act_batch(np.array(pair)) for pair in zip(seen, other_seen)])
        alone = np.stack([inputs, other_inputs], axis=1)
        same = (
            together.shape == alone.shape and np.abs(together - alone).max() <= _BATCH_ROUND_OFF * np.abs(alone).max()
        )
        _require(same, "act_batch() gives other inputs than act()")
    if hasattr(used, "plan"):
        _check_plan(used.plan(loaded.x0), build().plan(loaded.x0), loaded)  # type: ignore[attr-defined]


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)


def _episode(controller: Controller, scenario: Scenario, seed: int, steps: int) -> tuple[Array, Array]:
    env = ScenarioEnv(scenario)
    seen = []
    inputs = []
    observation, _ = env.reset(seed=seed)
    controller.reset(seed=seed)
    for _ in range(steps):
        seen.append(observation.copy())
        inputs.append(np.array(controller.act(observation), dtype=float))
        expected = (scenario.system.m,)
        found = inputs[-1].shape
        _require(found == expected, f"act() must return the shape {expected} but returned {found}")
        _require(np.isfinite(inputs[-1]).all(), f"act() must return finite numbers but returned {inputs[-1]}")
        observation = env.step(inputs[-1])[0]
    return np.array(seen), np.array(inputs)


def _check_plan(plan: Any, fresh: Any, scenario: Scenario) -> None:
    same = plan.status == fresh.status and np.array_equal(plan.d, fresh.d) and np.array_equal(plan.G, fresh.G)
    _require(same, "plan() depends on earlier calls")
    if plan.status == "optimal" and plan.G is not None:  # a very long horizon has none
        m = scenario.system.m
        N = len(plan.d) // m  # the episode's steps, for a plan that spans it
        used = np.abs(plan.G).reshape(N, m, N, -1).max(axis=(1, 3))
        _require(not np.triu(used).any(), "G is not causal: an input uses noise that comes after it")
