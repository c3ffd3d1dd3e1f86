"""What a reader of a scenario's results should know."""

from ccgym.model.cost import RICCATI_IGNORES, is_charged_per_window, varies_by_stage
from ccgym.model.facts.in_words import listed
from ccgym.model.facts.lag import late_inputs
from ccgym.model.facts.unread_rows import unread_rows
from ccgym.model.scenario import Scenario


def caveats(scenario: Scenario) -> list[str]:
    """Sentences about what is not promised, not measured or without effect."""
    horizon, steps = scenario.horizon, scenario.steps
    tied = [limit.label for limit in scenario.limits if limit.tied and scenario.budgets[limit.budget].judged]
    window_cost = is_charged_per_window(scenario.cost)
    notes = []

    if late := late_inputs(scenario):
        notes.append(
            f"The horizon of {horizon} steps ends before {', '.join(late)} can affect the cost or any limit, "
            f"so plans will not use {'it' if len(late) == 1 else 'them'}. Use a horizon of at "
            f"least {max(late.values())}."
        )

    if scenario.replan_every != horizon:
        remedy = f"replan_every = {horizon}, not {scenario.replan_every}"
        if tied:
            notes.append(
                f"Constraints tied to the horizon ({listed(tied, most=1)}) move with each plan but are measured "
                f"on fixed windows of {horizon} steps, so their risk is guaranteed only with {remedy}."
            )
        if window_cost or varies_by_stage(scenario.cost):
            notes.append(
                f"The cost is tied to the horizon: it moves with each plan but is charged on fixed windows "
                f"of {horizon} steps, so plans minimise the reported cost only with {remedy}."
            )

    if steps % horizon:
        unmeasured = [
            what
            for what, present in (
                ("constraints tied to the horizon", tied),
                ("risks per horizon", any(budget.per == "horizon" and budget.judged for budget in scenario.budgets)),
                ("costs per window", window_cost),
            )
            if present
        ]
        where = (
            f"An episode of {steps} steps holds no whole window of {horizon} steps"
            if steps < horizon
            else f"The steps from {steps - steps % horizon} on do not fill a window of {horizon} steps"
        )
        if unmeasured:
            notes.append(f"{where}, so {' and '.join(unmeasured)} are not measured there.")

    keys = scenario.given
    if isinstance(keys["cost"].get("terminal"), str):
        notes += [RICCATI_IGNORES.format(key) for key in ("M", "charges") if scenario.uses(f"cost.{key}")]
    is_for_actuator = scenario.planned_budgets and not scenario.budgets
    if "risk" in keys and not is_for_actuator and all("risk" in table for table in keys.get("constraints", [])):
        notes.append("The top-level risk has no effect: no constraint uses it.")
    notes += scenario.noise.distribution_notes()
    notes += unread_rows(scenario.timetable, horizon, steps, scenario.replan_every)
    return notes + _idle_keys(scenario)


def _idle_keys(scenario: Scenario) -> list[str]:
    uses = scenario.uses
    notes = []
    if uses("cost.y_ref") and scenario.cost.Qy is None:
        notes.append("cost.y_ref has no effect on the cost: cost.Qy is 0.")
    for charge in scenario.cost.charges:
        if not charge.price.any():
            notes.append(f"cost.{charge.key} has no effect: its price is 0.")
    if scenario.period and scenario.period > 1 and not uses("period"):
        notes.append("period has no effect: no key is a schedule.")
    if "step" in scenario.given["system"] and (uses("system.forecast") or uses("system.offset")):
        notes.append("The true plant is system.step alone: system.offset and system.forecast only inform controllers.")
    stated = [part.equations for part in (scenario.system, scenario.outputs) if part and part.equations]
    read = {name for equations in stated for name in equations.expressions.names}
    disturbances = scenario.system.disturbances if scenario.system.equations else ()
    if unread := [name for name in (*scenario.parameters.values, *disturbances) if name not in read]:
        notes.append(f"No equation reads {listed(unread)}.")
    return notes
