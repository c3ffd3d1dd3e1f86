"""What was understood of a scenario, for a user to check against what they meant."""

from typing import Any

import numpy as np

from ccgym.model.dynamics import is_stabilisable, spectral_radius
from ccgym.model.facts.caveats import caveats
from ccgym.model.facts.in_words import in_words, schedule_lengths
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


def describe(scenario: Scenario) -> dict[str, Any]:
    """Sizes, noise, risk budgets and stability, as plain JSON values."""
    system, noise, measurement = scenario.system, scenario.noise, scenario.measurement
    A, B = (scenario.timetable.at(name, 0) for name in "AB")
    budgets = []
    for place, budget in enumerate(scenario.budgets):
        limits = [limit for limit in scenario.limits if limit.budget == place]
        budgets.append(
            {
                "name": budget.name,
                "risk": budget.risk,
                "per": budget.per,
                "rows": sum(len(limit.stages) for limit in limits),  # over one horizon
                "limits": [limit.label for limit in limits],
                "judged": budget.judged,
                "soft": {limit.label: limit.soft for limit in limits if np.isfinite(limit.soft)},
            }
        )
    return {
        "name": scenario.name,
        "description": scenario.description,
        "source": scenario.source,
        "states": list(system.states),
        "inputs": list(system.inputs),
        "outputs": len(measurement.C) if measurement else None,  # that the sensor measures
        "horizon": scenario.horizon,
        "steps": scenario.steps,
        "replan_every": scenario.replan_every,
        "dt": system.dt,
        "continuous": bool(scenario.given["system"].get("continuous")),  # as given; it is sampled either way
        "distribution": noise.distribution,
        "correlated": noise.source.memory_size > 0,
        "noise_std": _spread(system.states, noise.covariance),
        "x0_std": _spread(system.states, scenario.x0_covariance),
        "budgets": budgets,
        "spectral_radius": spectral_radius(A),  # at time 0
        "stabilisable": None if system.varies else is_stabilisable(A, B),
        "detectable": is_stabilisable(A.T, measurement.C.T) if measurement and A.shape == system.A.shape else None,
        "output_names": list(scenario.outputs.names) if scenario.outputs else [],
        "disturbances": list(system.disturbances),
        "delay": dict(zip(system.inputs, system.delay.tolist())),
        "period": scenario.period,
        "schedules": schedule_lengths(scenario),
        "parameters": dict(scenario.parameters.values),
        "uncertain": list(scenario.parameters.uncertain),
        "has_load": noise.has_load,
        "in_words": in_words(scenario),
        "caveats": caveats(scenario),
    }


def _spread(names: tuple[str, ...], covariance: Array) -> dict[str, float]:
    return dict(zip(names, np.sqrt(np.diag(covariance)).tolist()))
