"""How the simulated plant differs from what the controllers were designed on."""

from typing import Any

import numpy as np

from ccgym.envs.spaces import observation_size
from ccgym.errors import InputError
from ccgym.evaluation.store.fingerprint import fingerprint
from ccgym.model.facts.in_words import listed
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.schedule import Schedule


def check_fit(design: Scenario, plant: Scenario) -> None:
    """Only the inputs and the observations must match: the plant may have states that the design lacks."""
    designed, found = ((scenario.system.m, observation_size(scenario)) for scenario in (design, plant))
    if designed != found:
        raise InputError(
            f"the plant {plant.name} has {found[0]} inputs and {found[1]} observations, but controllers "
            f"designed on {design.name} expect {designed[0]} and {designed[1]}"
        )


def is_same_scenario(one: object, other: Scenario) -> bool:
    return one is other or (isinstance(one, Scenario) and fingerprint(one.to_dict()) == fingerprint(other.to_dict()))


def mismatch_notes(design: Scenario, plant: Scenario, draws_parameters: bool = True) -> list[str]:
    notes = []
    if plant.system.step is not None:
        true, along = (
            ("system.step", "the references") if plant.system.equations is None else ("nonlinear", "their last plan")
        )
        notes.append(
            f"The true plant is {true}, while controllers design on a linearisation, by default along {along}. "
            "So no promise that rests on the model covers it."
        )
    if plant.outputs and plant.outputs.equations and not plant.outputs.equations.are_constant_matrices.all():
        notes.append("Controllers design on tangents of the outputs, so no promise is claimed for the true ones.")
    if draws_parameters and plant.has_linearised_outputs and plant.parameters.uncertain:
        notes.append("Figures show the outputs at the parameters' values, not at those that an episode drew.")
    if draws_parameters and (drawn := listed(list(plant.parameters.uncertain))):
        notes.append(
            f"The risks are over all the plants that the uncertain parameters ({drawn}) give. Controllers allow for "
            "those only to first order, or with parameters=nominal not at all, so no promise that rests on the model "
            "covers them."
        )
    if plant is design:
        return notes
    if differences := ", ".join(differing_parts(design, plant)):
        covered = "so no promise that rests on the model covers it"
        notes.append(f"The plant differs from the design ({differences}), {covered}.")
    return [*notes, "The start, the episode length, the cost and the constraints measured are the plant's."]


def differing_parts(design: Scenario, plant: Scenario) -> list[str]:
    ours, theirs = (_parts(scenario, plant.steps) for scenario in (design, plant))
    return [part for part in ours if not all(map(np.array_equal, ours[part], theirs[part]))]


def _parts(scenario: Scenario, steps: int) -> dict[str, list[Any]]:
    """By the name that a note gives them. Schedules are compared over an episode, whatever their periods."""
    system = scenario.system
    noise = scenario.noise
    load = noise.load
    schedules = scenario.timetable.schedules

    def in_episode(schedule: Schedule | None) -> Any:
        if schedule is None:
            return None
        rows = schedule.over(0, steps if schedule.varies else 1)
        return rows[:1] if (rows == rows[0]).all() else rows

    def fields(table: object, *names: str) -> list[Any]:
        return [getattr(table, name, None) for name in names]

    way_in = noise.through if noise.through is not None and noise.through.varies else None
    return {
        "dynamics": [in_episode(schedules[name]) for name in ("A", "B", "E", "offset")],
        "system.step": [id(None if system.equations else system.step)],
        "nonlinear equations": [fingerprint(system.equations.as_read if system.equations and system.step else None)],
        "forecast": [in_episode(schedules["forecast"])],
        "delay": [system.delay],
        "inputs before the start": [scenario.u_before],
        "sampling time": [system.dt],
        "actuator limits": fields(scenario.actuator, "min", "max", "min_run"),
        "actuator levels": list(scenario.actuator.levels),
        "noise mean": [in_episode(schedules["noise_mean"])],
        "noise covariance": [*fields(noise, "covariance", "stacked_factor"), in_episode(way_in)],
        "noise correlation": fields(noise, "correlation"),
        "forecast error": fields(noise.forecast_error, "correlation", "first"),
        "noise distribution": fields(noise, "distribution", "dof", "recorded"),
        "load": [*fields(load, "start", "drift"), in_episode(load.through if load else None)],
        "outputs": fields(scenario.outputs, "C", "D", "offset"),
        "sensor": fields(scenario.measurement, "C", "covariance", "offset", "dropout"),
    }
