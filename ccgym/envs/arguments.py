"""What users pass to either environment: the keywords of `gym.make`, reset options and actions."""

import inspect
import os
from typing import Any

import gymnasium as gym
import numpy as np

from ccgym.envs.plant import DIVERGED_BEYOND
from ccgym.errors import InputError, suggestion
from ccgym.model.linalg import Array
from ccgym.model.output_delay import whole_state
from ccgym.model.parsing.arrays import as_numbers, refuse, shown, vector
from ccgym.model.parsing.by_name import as_array, is_by_name, read_entries
from ccgym.model.parsing.editing import edited
from ccgym.model.parsing.files.array_files import ReadingContext
from ccgym.model.scenario import Scenario
from ccgym.plugins import load_scenario

ScenarioLike = str | os.PathLike[str] | Scenario | None

_SHORTHANDS = {
    "A": "system.A",
    "B": "system.B",
    "covariance": "noise.covariance",
    "std": "noise.std",
    "Q": "cost.Q",
    "R": "cost.R",
}
# What LinearGaussian-v0 is until keywords say otherwise: a noisy integrator.
_PLAIN = {"name": "linear-gaussian", "horizon": 10, "x0": 0, "cost": {"Q": 1, "R": 1}}
_INTEGRATOR = {"A": 1, "B": 1, "std": 0.1}
_PLANT_KEYS = {"A", "B", "system", "system.A", "system.B", "system.step", "system.model", "system.equations"}


def make_scenario(scenario: ScenarioLike, keywords: dict[str, Any]) -> Scenario:
    """The given scenario, or the plain one, with the keywords as changes to its keys."""
    if scenario is None and not keywords.keys() & _PLANT_KEYS:
        spread = any(key in ("covariance", "std") or key.startswith("noise") for key in keywords)
        keywords = {**_INTEGRATOR, **({"std": None} if spread else {}), **keywords}
    changes = {_SHORTHANDS.get(key, key): value for key, value in keywords.items() if value is not None}
    changes |= {key: None for key, value in keywords.items() if value is None and key not in _SHORTHANDS}
    if scenario is None:
        return Scenario(**edited(_PLAIN, changes, {}))
    if scenario == "spring-mass-chain" and "masses" in changes:
        scenario = f"{scenario}:masses={changes.pop('masses')}"
    loaded = load_scenario(scenario)
    return loaded.replace(**changes) if changes else loaded


def max_episode_steps_of_make(env: gym.Env[Array, Array]) -> int | None:
    """The time limit of the `gym.make` that is building this environment, through any subclass or factory.

    Gymnasium keeps it for a wrapper, which can cut an episode short but can neither lengthen it nor charge its end.
    No hook shows it to the environment, so it is read from the call itself.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is gym.make.__code__ and (limit := _time_limit(frame.f_locals)) is not None:
            return limit
        builder = frame.f_locals.get("self") if frame.f_code.co_name == "__init__" else None
        if builder is not env and isinstance(builder, gym.Env) and not isinstance(builder, gym.Wrapper):
            return None  # this one is only a part of another environment, whose limit that is
    return None


def _time_limit(call: dict[str, Any]) -> int | None:
    if call["max_episode_steps"] is not None:
        return call["max_episode_steps"]
    of_spec, steps = call["env_spec"].max_episode_steps, call["kwargs"].get("steps")
    if of_spec and isinstance(steps, int) and steps > of_spec:
        refuse("steps", f"at most the spec's max_episode_steps, {of_spec}, unless that is given too", steps)
    return of_spec if steps is None else None


def chosen_start(options: dict[str, Any] | None, scenario: Scenario, batch: tuple[int, ...]) -> Array | None:
    """The states that `reset(options={"x0": ...})` asks for: one for all copies, or one row each."""
    if not options:
        return None
    for key in options.keys() - {"x0"}:
        raise InputError(f"options: unknown key {key!r}; {suggestion(str(key), ['x0'])}")
    if options.get("x0") is None:
        return None
    system = scenario.system
    states, shape = system.states[: system.stated_n], (*batch, system.stated_n)
    stated, context = options["x0"], ReadingContext(names={"x": states})
    if is_by_name(stated):
        stated = as_array("x0", read_entries("x0", stated, context), "x", {"x": states}, None)
    x0 = as_numbers("x0", stated, context)
    x0 = x0 if x0.shape == shape else np.broadcast_to(vector("x0", x0, shape[-1]), shape).copy()
    return whole_state(system, x0, scenario.u_before)


def checked_action(action: Any, shape: tuple[int, ...]) -> Array:
    """A copy in double precision. With one input, its axis may be left out."""
    try:
        commanded = np.array(action, dtype=float)
    except (TypeError, ValueError):
        refuse("action", f"numbers of shape {shape}", shown(action))
    if commanded.shape != shape:
        if commanded.shape not in ((*shape, 1), shape[:-1] if shape[-1] == 1 else None):
            refuse("action", f"shape {shape}", f"shape {commanded.shape}")
        commanded = commanded.reshape(shape)
    return commanded


def refuse_lost_action(commanded: Array, x: Array) -> None:
    """An action that is not finite is a fault of the agent's, unless the state had overflowed first."""
    at_fault = ~np.isfinite(commanded).all(axis=-1) & (np.abs(x) < DIVERGED_BEYOND).all(axis=-1)
    if at_fault.any():
        refuse("action", "finite numbers", commanded[at_fault][0].tolist())
