"""The first plan among keep-outs. A run stores it for its report, which builds no controller."""

from typing import cast

from ccgym.control.chance import ChanceController
from ccgym.evaluation.controller_specs import ControllerSpec
from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.store.record import Json

_MOST_NUMBERS = 50_000  # of the covariances, in run.json


def stored_first_plan(spec: ControllerSpec, experiment: Experiment) -> Json | None:
    """Of a controller of its own, so that the run's counts of solves stay as they are."""
    plant, design = experiment.plant, experiment.scenario
    if not any(limit.keep_out for limit in plant.limits) or design.system.states != plant.system.states:
        return None
    try:
        plan = cast(ChanceController, spec.build(design)).plan(plant.x0)
        if plan.states is None or plan.covariances is None or plan.covariances.size > _MOST_NUMBERS:
            return None
        return {"states": plan.states.tolist(), "covariances": plan.covariances.tolist()}
    except Exception:  # the first episode meets it too, and reports it
        return None
