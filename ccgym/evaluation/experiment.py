"""What is to be run: the checked arguments of `evaluate`, and what readers of its results must be told."""

import os
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from ccgym.errors import InputError
from ccgym.evaluation.commands import is_writable, shell_line, toml_text
from ccgym.evaluation.contenders import Contender, contenders_from
from ccgym.evaluation.mismatch import check_fit, mismatch_notes
from ccgym.evaluation.sampling import EPISODES, EPISODES_UNTIL_DECIDED, MAX_EPISODES, USUAL, Sampling
from ccgym.evaluation.settings import Settings, applied, combined
from ccgym.model.facts.caveats import caveats
from ccgym.model.scenario import Scenario
from ccgym.plugins import load_scenario
from ccgym.registry import registry

ScenarioLike = str | os.PathLike[str] | Scenario


@dataclass(frozen=True, eq=False)
class Experiment:
    scenario: Scenario  # what the controllers are designed on
    plant: Scenario  # what is simulated and judged; most often the same object
    contenders: tuple[Contender, ...]
    episodes: int  # or their cap
    seed: int
    given: tuple[Scenario, Scenario | None]  # the scenario and the plant, if any, before the settings
    words: tuple[str, ...] | None  # the command line's way to give those two, if it has one
    settings: Settings = field(default_factory=dict)
    remarks: tuple[str, ...] = ()  # for its notes
    sampling: Sampling = USUAL
    with_floor: bool = False  # whether the results give the plant's floor too

    def changed(self, changes: Settings) -> "Experiment":
        """With other values for dotted keys of the scenario, or of the plant if they start with `plant.`.

        All settings so far are made afresh and together, as the command that repeats the run makes them.
        """
        settings = combined(self.settings, changes)
        scenario, plant = applied(settings, *self.given)
        check_fit(scenario, plant)
        return replace(self, scenario=scenario, plant=plant, settings=settings)

    def with_option(self, option: str, value: Any) -> "Experiment":
        """With an option set on every controller that has it. If none has, that is an error."""
        having = [c for c in self.contenders if option in c.defaults] or self.contenders
        changed = tuple(c.with_option(option, value) if c in having else c for c in self.contenders)
        return replace(self, contenders=changed)

    def command(self, verb: str = "compare", *more: str) -> str | None:
        """The command that repeats the run, unless part of it exists in Python only."""
        if self.words is None or any(c.spec is None or c.plugin in registry().python_only for c in self.contenders):
            return None
        if not all(value is None or is_writable(value) for value in self.settings.values()):
            return None
        words = ["ccgym", verb, *self.words]
        for key, value in self.settings.items():
            words += ["--set", f"{key}={toml_text(value)}"]
        words += more
        for spec in self._specs(more):
            words += ["-c", spec]
        for file in sorted(registry().files):
            words += ["--plugin", file]
        words += ["--bound"] * self.with_floor
        return shell_line([*words, *self.sampling.flags(), "--episodes", str(self.episodes), "--seed", str(self.seed)])

    def _specs(self, more: tuple[str, ...]) -> list[str]:
        """The command line names each controller by its spec, and these give it the baseline that the names give."""
        ranked = sorted(self.contenders, key=lambda contender: contender.name != "lqg")
        if ranked[0].spec == "lqg":
            specs = [str(contender.spec) for contender in self.contenders]
        else:
            specs = [_not_as_baseline(c, more) if c.spec == "lqg" else str(c.spec) for c in ranked]
        # One spec under two names gives the same numbers twice, and the command line takes it once.
        return list(dict.fromkeys(specs))

    def notes(self) -> list[str]:
        of_plant = [] if self.plant is self.scenario else caveats(self.plant)
        notes = [*self.remarks, *caveats(self.scenario), *of_plant, *mismatch_notes(self.scenario, self.plant)]
        return list(dict.fromkeys(notes))


def prepare(
    scenario: ScenarioLike,
    controllers: Any,
    episodes: int | None,
    seed: int,
    plant: ScenarioLike | None = None,
    sampling: Sampling = USUAL,
) -> Experiment:
    if episodes is None:
        episodes = EPISODES_UNTIL_DECIDED if sampling.until else EPISODES
    episodes = whole_number("episodes", episodes, 1)
    seed = whole_number("seed", seed, 0)
    if episodes > MAX_EPISODES:
        raise InputError(f"episodes: expected at most {MAX_EPISODES:,}, but found {episodes:,}")
    design = load_scenario(scenario)
    simulated = design if plant is None else load_scenario(plant)
    check_fit(design, simulated)
    words = None
    if _is_nameable(scenario) and (plant is None or _is_nameable(plant)):
        words = (str(scenario), *(() if plant is None else ("--plant", str(plant))))
    given = design, None if plant is None else simulated
    return Experiment(design, simulated, contenders_from(controllers), episodes, seed, given, words, sampling=sampling)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < least:
        raise InputError(f"{name}: expected a whole number of at least {least}, but found {value!r}")
    return int(value)  # type: ignore[call-overload]


def _not_as_baseline(lqg: Contender, more: tuple[str, ...]) -> str:
    """With a default spelt out, so that its name is not lqg. A sweep must stay free to vary its own option."""
    free = (option for option, value in lqg.defaults.items() if is_writable(value) and option not in " ".join(more))
    return next((f"lqg:{option}={toml_text(lqg.defaults[option])}" for option in free), "lqg")


def _is_nameable(scenario: ScenarioLike) -> bool:
    """Whether a command line can give it."""
    entry = registry().entries("scenario").get(str(scenario).partition(":")[0])
    return not isinstance(scenario, Scenario) and not (entry and entry.plugin in registry().python_only)
