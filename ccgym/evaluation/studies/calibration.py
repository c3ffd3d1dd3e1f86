"""The loosest design setting at which a controller's measured risk is still held."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, TypedDict, cast

from scipy.special import expit, logit

from ccgym.errors import InputError
from ccgym.evaluation.commands import is_writable, toml_text
from ccgym.evaluation.experiment import Experiment, ScenarioLike, prepare
from ccgym.evaluation.results.results import Results, measurements_of
from ccgym.evaluation.results.summary import ControllerSummary, RunSummary
from ccgym.evaluation.running.controller_run import RefusedOptions
from ccgym.evaluation.running.workers import Workers
from ccgym.evaluation.sampling import TRIAL_EPISODES, checked_sampling
from ccgym.evaluation.statistics.intervals import TAIL, Estimate, episodes_to_hold
from ccgym.evaluation.statistics.positions import positions_of
from ccgym.evaluation.store.folder import claim
from ccgym.evaluation.store.record import identity, new_record
from ccgym.evaluation.studies.comparison import Out, PreparedRuns, with_stored_estimator

_CALIBRATION_FILE = "calibration.json"
# The range is cut into this many cells, and the cell in which the risk starts to break is halved this often.
_CELLS = 8
_HALVINGS = 6
# Each confirmation is this many cells tighter than what the search found.
_BACK_OFF = (0, 1 / 16, 1 / 2)
# The search ends on a setting that only just held, so it takes more episodes to confirm it.
_CONFIRMATION_FACTOR = 4
# Bounds that allow for stopping are wider. With fewer than this many times the episodes that can show `held` at
# all, trials run to their end.
_ROOM_TO_STOP = 2


class Trial(TypedDict):
    value: float
    stage: str  # search or confirmation
    episodes: int
    held: bool
    controller: ControllerSummary | None  # None if it refused the value


class CalibrationSummary(TypedDict):
    option: str
    status: str
    message: str
    value: float | None
    results: RunSummary | None
    trials: list[Trial]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Calibration:
    """`status` is "confirmed", "unconfirmed", "none", "unsupported" or "error"; `message` explains it."""

    option: str
    status: str
    message: str
    value: float | None  # if confirmed
    results: Results | None  # of the confirming run
    trials: list[Trial]  # every run, in order
    notes: list[str] = field(default_factory=list)  # on a log that was replayed

    def summary(self) -> CalibrationSummary:
        """The dict that `--json` prints."""
        return {
            "option": self.option,
            "status": self.status,
            "message": self.message,
            "value": self.value,
            "results": self.results.summary() if self.results else None,
            "trials": self.trials,
            "notes": self.notes,
        }


def calibrate(
    scenario: ScenarioLike,
    controller: Any,
    option: str = "risk",
    between: tuple[float, float] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    plant: ScenarioLike | None = None,
    jobs: int | None = None,
    cluster: Any = None,
    out: Out = None,
    estimator: str | None = None,
    replay: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Calibration:
    """Search for the loosest value of a controller's option whose verdicts are all `held`, and confirm it.

    between: the tightest and the loosest value to try, in that order. Only "risk", the design risk, has
        a default. Two integers mean whole numbers only, unless the option's default is a float.
    episodes: the most for a trial, which stops once it has a verdict; 1,000 by default. A confirmation takes four
        times as many, with the seed `seed + 1`.

    With `replay`, it searches on the first 40% of that log's episodes, and confirms on the rest.
    The other arguments are those of `evaluate`.
    """
    if episodes is None and replay is None:
        episodes = TRIAL_EPISODES
    base = prepare(scenario, [controller], episodes, seed, plant, checked_sampling(estimator), None, replay, columns)
    return run_calibration(base, option, between, jobs, cluster, out)


def run_calibration(
    base: Experiment, option: str, between: Any, jobs: int | None, cluster: Any, out: Out, keep: bool = True
) -> Calibration:
    base = _on_part(base, "search").with_log_read()
    _check(base)
    base = with_stored_estimator(base, out, _CALIBRATION_FILE)
    base.with_option(option, 0)  # refuses an option that is unknown or fixed
    scale = _OptionRange(base, option, between)
    with ExitStack() as stack:
        workers = stack.enter_context(closing(Workers(jobs, cluster)))
        folder = None
        if out is not None:
            described = {**identity(base), "option": option, "between": [scale.tight, scale.loose]}
            record = new_record(described, _command(base, option, scale))
            folder = stack.enter_context(claim(out, record, _CALIBRATION_FILE)).path
        return _Calibrator(base, option, scale, workers, folder, keep).result()


def _on_part(experiment: Experiment, stage: str | None) -> Experiment:
    return replace(experiment, replay=experiment.replay._replace(part=stage)) if experiment.replay else experiment


def _check(base: Experiment) -> None:
    plant = base.plant
    if len(base.specs) != 1:
        raise InputError(f"expected one controller to calibrate, but found {len(base.specs)}")
    if not any(budget.judged for budget in plant.budgets):
        raise InputError(f"{plant.name} has no constraints that are judged, so there is no risk to calibrate to")
    risk = _least_risk(base)
    if base.episodes < (needed := episodes_to_hold(risk)):
        where = " in the log's first part" if base.replay else ""
        raise InputError(
            f"{base.episodes:,} episodes{where} cannot show that a risk of {risk:g} is held; that takes at least "
            f"{needed:,}, and a close result about {math.ceil(100 / risk):,}"
        )


def _least_risk(base: Experiment) -> float:
    return min(budget.risk for budget in base.plant.budgets if budget.judged)


def _trials_may_stop(base: Experiment) -> bool:
    return base.episodes >= _ROOM_TO_STOP * episodes_to_hold(_least_risk(base)) and not base.sampling.only_counts


class _OptionRange:
    """Values by position, from the tightest at 0 to the loosest at `_CELLS`."""

    def __init__(self, base: Experiment, option: str, between: Any) -> None:
        if between is None and option != "risk":
            raise InputError(f"give the tightest and the loosest {option} to try, as `between` or --between")
        ends = (_least_risk(base) / 1000, 0.999) if between is None else between
        ends = [getattr(end, "item", lambda e=end: e)() for end in ends] if hasattr(ends, "__len__") else []
        if len(ends) != 2 or not all(isinstance(e, Real) and math.isfinite(e) for e in ends) or ends[0] == ends[1]:
            raise InputError(f"between: expected two different numbers, but found {between!r}")
        self.tight, self.loose = ends
        if option == "risk" and not 0 < self.tight < self.loose < 1:
            raise InputError(f"between: expected two risks between 0 and 1, rising, but found {between!r}")
        default = base.specs[0].defaults[option]
        self._whole = all(isinstance(end, int) for end in ends) and not isinstance(default, float)
        self._warp: tuple[Any, Any] = (
            (logit, expit) if option == "risk" else (math.log, math.exp) if min(ends) > 0 else (float, float)
        )

    def at(self, position: float) -> float:
        if position in (0, _CELLS):
            return self.loose if position else self.tight
        there, back = self._warp
        value = float(back(there(self.tight) + position / _CELLS * (there(self.loose) - there(self.tight))))
        # Rounded before it is tried, so that the value shown is the very one confirmed.
        digits = 4 + max(0, math.ceil(math.log10(abs(value) / abs(self.loose - self.tight)))) if value else 1
        return round(value) if self._whole else float(f"{value:.{digits}g}")


def _command(base: Experiment, option: str, scale: _OptionRange) -> str | None:
    between = f"{toml_text(scale.tight)},{toml_text(scale.loose)}"
    is_plain = is_writable([scale.tight, scale.loose])
    return base.command("calibrate", "--option", option, "--between", between) if is_plain else None


class _ControllerFailed(Exception):
    """The controller failed, so that nothing can be concluded."""


@dataclass
class _Calibrator:
    base: Experiment
    option: str
    scale: _OptionRange
    workers: Workers
    folder: Path | None
    keep: bool
    trials: list[Trial] = field(default_factory=list)
    refusal: RefusedOptions | None = None  # the latest
    confirming: Results | None = None

    def result(self) -> Calibration:
        try:
            status, message, value = self._conclude()
        except _ControllerFailed as stopped:
            status, message, value = "error", str(stopped), None
        replayed = _on_part(self.base, None).with_log_read().replayed
        notes = replayed.notes if replayed else []
        return Calibration(self.option, status, message, value, self.confirming, self.trials, notes)

    def _conclude(self) -> tuple[str, str, float | None]:
        option = self.option
        scale = self.scale
        name = self.base.specs[0].name
        plant = self.base.plant
        if unmeasured := [positions.budget.name for positions in positions_of(plant) if not positions.count]:
            message = (
                f"Nothing is measured of the budget {unmeasured[0]} in an episode of {plant.steps:,} "
                f"step{'s' * (plant.steps != 1)}, so no {option} can give the verdict held. Raise steps until it has "
                "a whole window or a finite bound, or set judged = false on its constraints."
            )
            return "none", message, None
        # From the loose end, and not by bisection: too tight a setting is infeasible, and may break rows too.
        found: float | None = next((p for p in range(_CELLS, -1, -1) if self._holds(p, "search")), None)
        if found is None:
            ran = [trial["controller"] for trial in self.trials if trial["controller"]]
            if not ran and self.refusal:
                raise self.refusal
            if all(entry["status"] == "unsupported" for entry in ran):
                return "unsupported", f"{name} is unsupported here: {ran[-1]['reason']}", None
            span = f"from {scale.tight:g} to {scale.loose:g}"
            return "none", f"No {option} tried, {span}, gave {name} the verdict held.", None
        for halving in range(1, 1 + (_HALVINGS if found < _CELLS else 0)):
            if self._holds(found + 0.5**halving, "search"):
                found += 0.5**halving
        for back in _BACK_OFF:
            if self._holds(position := max(found - back, 0), "confirmation"):
                value = scale.at(position)
                fresh = (
                    "later episodes of the log, whose interval is approximate" if self.base.replay else "fresh episodes"
                )
                episodes = cast(Results, self.confirming).episodes
                message = f"{name} holds the risk with {option}={value}, confirmed on {episodes:,} {fresh}."
                if position == _CELLS:
                    message += " That is the loosest value allowed; a looser one may hold too."
                return "confirmed", message, value
        message = f"{option}={scale.at(found)} held in the search, but neither it nor tighter values did on fresh"
        advice = "the rest of the log may differ from its first part" if self.base.replay else "try more episodes"
        return "unconfirmed", f"{message} episodes; {advice}.", None

    def _holds(self, position: float, stage: str) -> bool:
        value = self.scale.at(position)
        confirming = stage == "confirmation"
        for trial in self.trials:
            if (trial["value"], trial["stage"]) == (value, stage):
                return trial["held"]
        experiment = self.base.with_option(self.option, value)
        if experiment.replay:
            experiment = _on_part(experiment, stage)
        elif confirming:
            episodes = _CONFIRMATION_FACTOR * experiment.episodes
            experiment = replace(experiment, episodes=episodes, seed=experiment.seed + 1)
        elif _trials_may_stop(self.base):
            experiment = replace(experiment, sampling=experiment.sampling._replace(until="verdict"))
        out = self.folder and self.folder / f"trial-{len(self.trials):03d}"
        trial = Trial(value=value, stage=stage, episodes=experiment.episodes, held=False, controller=None)
        self.trials.append(trial)
        try:
            run = PreparedRuns([experiment], keep=out is not None or (confirming and self.keep))
        except RefusedOptions as refusal:  # beyond what the method allows
            self.refusal = refusal
            return False
        if experiment.sampling.until or experiment.replay:  # no flag of `compare` runs as such a trial does
            run.records[0]["command"] = _command(self.base, self.option, self.scale)
            run.records[0]["specs"] = [self.base.specs[0].text]
        (results,) = run.finish(self.workers, [out])
        (entry,) = results.summary()["controllers"]
        trial["controller"] = entry
        if entry["status"] == "error":
            raise _ControllerFailed(f"At {self.option}={value}, {entry['reason']}")
        trial["episodes"] = results.episodes
        estimates: Sequence[Estimate] = entry["constraints"]
        if confirming and entry["status"] == "ok":
            # The confirmations share the chance of a false `held` that a single verdict has.
            estimates = [
                each.estimate(tail=TAIL / len(_BACK_OFF)) for each in measurements_of(results, entry["name"]).evidence
            ]
        trial["held"] = entry["status"] == "ok" and all(estimate["verdict"] == "held" for estimate in estimates)
        if confirming and trial["held"]:
            self.confirming = results
        return trial["held"]
