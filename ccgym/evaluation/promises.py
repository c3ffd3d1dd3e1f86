"""Whether a method's promise covers a run's closed loop, and what to say when one plan's promise is broken in it."""

from typing import Any

from ccgym.control.chance import ChanceController, planner_of, plans_whole_episode, why_no_whole_plan
from ccgym.control.controller import Controller
from ccgym.evaluation.contenders import Contender
from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.store.fingerprint import fingerprint
from ccgym.model.scenario import Scenario

# Part of the stored format: a chunk records clipping by this very text, so it must not be reworded.
CLIPPED = "The actuator clipped some of its inputs, which its promise for the closed loop does not allow for."
_ONE_PLAN = (
    "Its promise is about one plan. Replanning follows only the start of each, and each spends a fresh budget, so "
    "the closed loop can break more often."
)


def reach_of_promise(controller: Controller, contender: Contender, experiment: Experiment) -> dict[str, Any]:
    """What is known before any episode. `if_broken` is a note for results that show a broken budget."""
    designed_on = getattr(controller, "scenario", None) if controller is contender.source else experiment.scenario
    if not _is_about(experiment.plant, controller, designed_on):
        return {"closed_loop": False, "if_broken": None}
    if controller.closed_loop is True:
        return {"closed_loop": _leaves_nothing_out(controller, contender, experiment), "if_broken": None}
    replans = isinstance(controller, ChanceController) and controller.promise == "risk"
    return {"closed_loop": False, "if_broken": _remedy(controller, contender) if replans else None}


def _is_about(plant: Scenario, controller: Controller, designed_on: Scenario | None) -> bool:
    if controller.promise == "none" or not isinstance(designed_on, Scenario) or plant.system.step is not None:
        return False
    if controller.assumes_gaussian and plant.noise.distribution != "gaussian":
        return False
    if designed_on is not plant and fingerprint(designed_on.to_dict()) != fingerprint(plant.to_dict()):
        return False
    design_risk = planner_of(controller).method.risk if isinstance(controller, ChanceController) else None
    return design_risk is None or all(design_risk <= budget.risk for budget in plant.budgets)


def _leaves_nothing_out(controller: Controller, contender: Contender, experiment: Experiment) -> bool:
    """A plan may leave out what none of its inputs can move, and then nobody has promised that."""
    if not isinstance(controller, ChanceController) or type(controller).closed_loop is True:
        return True
    plant = experiment.plant
    if not plans_whole_episode(controller):
        # A last plan that the end cuts short may spend its whole share of an episode's risk before then.
        is_cut_short = plant.steps % plant.horizon and any(budget.per == "episode" for budget in plant.budgets)
        return not (controller.out_of_reach or is_cut_short)
    if not controller.out_of_reach:
        return True
    spare: Any = contender.build(experiment.scenario)  # so that this solve is not counted as the run's
    return not plant.x0_covariance.any() and spare.plan(plant.x0).status == "optimal"


def _remedy(controller: Any, contender: Contender) -> str:
    if "span" not in contender.defaults or why_no_whole_plan(controller.scenario, planner_of(controller).method):
        return f"{_ONE_PLAN} With replan_every = {controller.scenario.horizon}, each plan is followed to its end."
    spec = ":".join(part for part in (contender.spec or "").split(":") if not part.startswith("span="))
    way = f"{spec}:span=episode" if spec else 'The option span="episode"'
    return f"{_ONE_PLAN} {way} follows one plan throughout, and keeps the risk if it finds one."
