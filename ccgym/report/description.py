"""What was understood of a scenario, for the terminal."""

from typing import Any

from ccgym.report.numbers import allowance, counted, plain
from ccgym.report.table import Column
from ccgym.report.terminal import Terminal

_LISTED_LIMITS = 20


def print_description(facts: dict[str, Any], terminal: Terminal) -> None:
    """From `ccgym.model.facts.describe.describe`."""
    terminal.say(": ".join(filter(None, [facts["name"], facts["description"]])), "bold")
    seen = "the exact state" if facts["outputs"] is None else counted(facts["outputs"], "noisy output")
    sampled = "continuous time, sampled" if facts["continuous"] else "discrete time"
    properties = [
        name if facts[name] else f"NOT {name}" for name in ("stabilisable", "detectable") if facts[name] is not None
    ]
    inputs = facts["inputs"]
    over_time = "correlated" if facts["correlated"] else "independent"
    lines = {
        "Sizes": f"{counted(len(facts['states']), 'state')}, {counted(len(inputs), 'input')} ({', '.join(inputs)})",
        "Observed": seen,
        "Time": sampled + (f", dt = {facts['dt']:g}" if facts["dt"] else ""),
        "Episode": "{steps} steps, horizon {horizon}, replan_every {replan_every}".format(**facts),
        "Dynamics": f"spectral radius {facts['spectral_radius']:.4g}, {', '.join(properties)}".rstrip(", "),
        "Noise": f"{facts['distribution']}, {over_time} over time",
    }
    for heading, line in (lines | facts["in_words"]).items():
        terminal.say(f"{heading:<9} {line}", hanging=10)
    terminal.say()
    spreads = [
        Column(header, [plain(std, 4) for std in facts[key].values()])
        for header, key in (("noise std per step", "noise_std"), ("x0 std", "x0_std"))
    ]
    terminal.grid([Column("state", facts["states"], numeric=False)], spreads)
    terminal.say()
    for budget in facts["budgets"]:
        scope = "of each limit's steps" if budget["per"] == "average" else f"per {budget['per']}"
        allowed = f"{allowance(budget['risk'])} {scope}"
        unjudged = "" if budget["judged"] else "; planned for, but not judged"
        terminal.say(f"Risk budget {budget['name']}: {allowed}, {budget['rows']} rows over the horizon{unjudged}")
        soft = {label: f"{label} (soft, at {price:g} per unit)" for label, price in budget["soft"].items()}
        terminal.labels([soft.get(label, label) for label in budget["limits"]], _LISTED_LIMITS)
    if not facts["budgets"]:
        terminal.say("No constraints.")
    for caveat in facts["caveats"]:
        terminal.say(f"Note: {caveat}")
