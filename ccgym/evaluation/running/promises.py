"""What is known of a controller's promise before any episode is run."""

from ccgym.control.chance import ChanceController, planner_of, plans_whole_episode, was_updated, why_no_whole_plan
from ccgym.control.controller import Controller
from ccgym.evaluation.controller_specs import ControllerSpec
from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.mismatch import is_same_scenario
from ccgym.evaluation.store.fingerprint import fingerprint
from ccgym.evaluation.store.record import ControllerFacts
from ccgym.model.scenario import Scenario


def promise_facts(controller: Controller, spec: ControllerSpec, experiment: Experiment) -> ControllerFacts:
    facts = ControllerFacts(promise=str(controller.promise), assumes_gaussian=bool(controller.assumes_gaussian))
    designed_on = getattr(controller, "scenario", None) if spec.is_instance else experiment.scenario
    if controller.promise == "average":
        facts.closed_loop = controller.closed_loop is True and _watches_the_limits(controller, experiment.plant)
        return facts
    if experiment.replay or not _applies_to(experiment.plant, controller, designed_on):
        return facts
    if controller.closed_loop is True:
        facts.closed_loop = not _ends_within_a_plan(controller, experiment.plant)
        facts.updated = isinstance(controller, ChanceController) and was_updated(controller)
    elif isinstance(controller, ChanceController) and controller.promise == "risk":
        facts.replans = True
        obstacle = why_no_whole_plan(controller.scenario, planner_of(controller).method)
        facts.may_span_episode = "span" in spec.defaults and not obstacle
    return facts


def _applies_to(plant: Scenario, controller: Controller, designed_on: Scenario | None) -> bool:
    """Whether the plant is what the promise assumes, and allows at least the risk that was designed for."""
    if controller.promise == "none" or plant.system.step is not None or plant.parameters.uncertain:
        return False
    if plant.has_linearised_outputs:
        return False
    if controller.assumes_gaussian and plant.noise.distribution != "gaussian":
        return False
    if not is_same_scenario(designed_on, plant):
        return False
    if plant.measurement is not None and plant.measurement.dropout.any():  # a plan counts on every reading
        return False
    return _designs_for_the_risk(controller, plant)


def _watches_the_limits(controller: Controller, plant: Scenario) -> bool:
    """A promise of the average needs no right model, but the plant's own state, limits and risks."""
    keys = ("constraints", "risk", "risk_per", "outputs", "period")
    ours, theirs = (fingerprint([each.to_dict().get(key) for key in keys]) for each in (controller.scenario, plant))
    sees_them = plant.measurement is None and not plant.has_linearised_outputs
    return sees_them and ours == theirs and _designs_for_the_risk(controller, plant)


def _designs_for_the_risk(controller: Controller, plant: Scenario) -> bool:
    design_risk = planner_of(controller).method.risk if isinstance(controller, ChanceController) else None
    return design_risk is None or all(design_risk <= budget.risk for budget in plant.budgets)


def _ends_within_a_plan(controller: Controller, plant: Scenario) -> bool:
    """A last plan that the episode's end cuts short may spend its whole share of a risk per episode before then."""
    if not isinstance(controller, ChanceController) or type(controller).closed_loop is True:
        return False
    has_risk_per_episode = any(budget.per == "episode" for budget in plant.budgets)
    return has_risk_per_episode and plant.steps % plant.horizon != 0 and not plans_whole_episode(controller)
