"""What is to be run: the checked arguments of `evaluate`, and what readers of its results must be told."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from ccgym.errors import InputError
from ccgym.evaluation.agents import Wrappers
from ccgym.evaluation.commands import is_writable, shell_line, toml_text
from ccgym.evaluation.controller_specs import ControllerSpec, controller_specs, with_wrappers
from ccgym.evaluation.mismatch import check_fit, is_same_scenario, mismatch_notes
from ccgym.evaluation.replay.loop import Recording
from ccgym.evaluation.replay.reading import Replay, ReplayedLog, read_replay, start_in_phase
from ccgym.evaluation.sampling import DEFAULT_SAMPLING, EPISODES, EPISODES_UNTIL_DECIDED, MAX_EPISODES, Sampling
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
    specs: tuple[ControllerSpec, ...]
    episodes: int  # or their cap
    seed: int
    given: tuple[Scenario, Scenario | None]  # the scenario and the plant, if any, before the settings
    words: tuple[str, ...] | None  # the command line's way to give those two, if it has one
    settings: Settings = field(default_factory=dict)
    remarks: tuple[str, ...] = ()  # for its notes
    sampling: Sampling = DEFAULT_SAMPLING
    with_bound: bool = False  # whether the results give the plant's lower bound too
    varies_design: bool = False  # whether it is a point of a sweep over the scenario or an option
    replay: Replay | None = None
    replayed: ReplayedLog | None = None  # what `with_log_read` makes of it

    def with_log_read(self) -> "Experiment":
        """Ready to run. How a log is read, and so the number of episodes, depends on the plant with all settings."""
        if self.replay is None:
            return self
        if self.with_bound:
            raise InputError(
                "give either replay or bound: the lower bound is for the scenario's noise, and not a log's"
            )
        # A list over the period keeps the time of day that it had before `start` was set.
        start = start_in_phase(self.replay, self.plant, (self.given[1] or self.given[0]).start)
        ready = self if start == self.plant.start else self.changed({"start": str(start)})
        replayed = read_replay(self.replay, ready.plant, ready.scenario)
        return replace(ready, replayed=replayed, episodes=len(replayed.recording.counted))

    @property
    def runner_arguments(self) -> tuple[Scenario, Scenario, int, bool, Recording | None]:
        if self.replayed:
            return self.replayed.design, self.replayed.plant, self.seed, True, self.replayed.recording
        return self.scenario, self.plant, self.seed, self.sampling.only_counts, None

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
        having = [c for c in self.specs if option in c.defaults] or self.specs
        changed = tuple(c.with_option(option, value) if c in having else c for c in self.specs)
        return replace(self, specs=changed)

    def command(self, verb: str = "compare", *more: str) -> str | None:
        """The command that repeats the run, unless part of it exists in Python only."""
        if self.words is None or any(c.text is None or c.plugin in registry().python_only for c in self.specs):
            return None
        if not all(value is None or is_writable(value) for value in self.settings.values()):
            return None
        words = ["ccgym", verb, *self.words]
        for key, value in self.settings.items():
            words += ["--set", f"{key}={toml_text(value)}"]
        words += more
        for text in self._specs(more):
            words += ["-c", text]
        for file in sorted(registry().files):
            words += ["--plugin", file]
        words += ["--bound"] * self.with_bound
        words += self.replay.flags() if self.replay else [*self.sampling.flags(), "--episodes", str(self.episodes)]
        return shell_line([*words, "--seed", str(self.seed)])

    def _specs(self, more: tuple[str, ...]) -> list[str]:
        """The command line has no names but the specs. These are ordered and spelt to keep the run's baseline."""
        ranked = sorted(self.specs, key=lambda spec: spec.name != "lqg")
        if ranked[0].text == "lqg":
            specs = [str(spec.text) for spec in self.specs]
        else:
            specs = [_not_as_baseline(c, more) if c.text == "lqg" else str(c.text) for c in ranked]
        # One spec under two names gives the same numbers twice, and the command line takes it once.
        return list(dict.fromkeys(specs))

    def notes(self) -> list[str]:
        of_plant = [] if self.plant is self.scenario else caveats(self.plant)
        mismatch = mismatch_notes(self.scenario, self.plant, draws_parameters=self.replay is None)
        notes = [*self.remarks, *caveats(self.scenario), *of_plant, *mismatch]
        notes += [
            f"{spec.name} is built already, so it keeps its own design and does not follow this run's scenario or "
            "options. To have it designed anew, give its spec or its class."
            for spec in self.specs
            if spec.is_instance and (self.varies_design or not self._is_design_of(spec))
        ]
        return list(dict.fromkeys(notes))

    def _is_design_of(self, instance: ControllerSpec) -> bool:
        return is_same_scenario(getattr(instance.source, "scenario", self.scenario), self.scenario)


def prepare(
    scenario: ScenarioLike,
    controllers: Any,
    episodes: int | None,
    seed: int,
    plant: ScenarioLike | None = None,
    sampling: Sampling = DEFAULT_SAMPLING,
    wrappers: Mapping[str, Wrappers] | None = None,
    replay: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Experiment:
    is_cut_short = episodes is not None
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
    specs = with_wrappers(controller_specs(controllers), {} if wrappers is None else wrappers)
    experiment = Experiment(design, simulated, specs, episodes, seed, given, words, sampling=sampling)
    if replay is None:
        if columns:
            raise InputError("columns names the columns of a log, so give replay too")
        return experiment
    request = Replay.of(replay, columns, episodes if is_cut_short else None)
    return replace(experiment, replay=request, sampling=sampling.for_replay())


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < least:
        raise InputError(f"{name}: expected a whole number of at least {least}, but found {value!r}")
    return int(value)  # type: ignore[call-overload]


def _not_as_baseline(lqg: ControllerSpec, more: tuple[str, ...]) -> str:
    """With a default spelt out, so that its name is not lqg. A sweep must stay free to vary its own option."""
    free = (option for option, value in lqg.defaults.items() if is_writable(value) and option not in " ".join(more))
    return next((f"lqg:{option}={toml_text(lqg.defaults[option])}" for option in free), "lqg")


def _is_nameable(scenario: ScenarioLike) -> bool:
    """Whether a command line can give it."""
    entry = registry().entries("scenario").get(str(scenario).partition(":")[0])
    return not isinstance(scenario, Scenario) and not (entry and entry.plugin in registry().python_only)
