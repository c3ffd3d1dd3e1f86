"""The same comparison at each value of one setting, on the same noise."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypedDict

from ccgym.errors import InputError
from ccgym.evaluation.agents import Wrappers
from ccgym.evaluation.commands import is_writable, toml_text
from ccgym.evaluation.experiment import Experiment, ScenarioLike, prepare
from ccgym.evaluation.results.loading import load_results
from ccgym.evaluation.results.results import Results
from ccgym.evaluation.results.summary import RunSummary
from ccgym.evaluation.running.workers import Workers
from ccgym.evaluation.sampling import checked_sampling
from ccgym.evaluation.settings import PLANT
from ccgym.evaluation.store.folder import claim, read_record
from ccgym.evaluation.store.record import decode, encode, new_record
from ccgym.evaluation.studies.comparison import Out, PreparedRuns, with_stored_estimator
from ccgym.model.parsing.keys import folded
from ccgym.model.parsing.schema import ScenarioKeys

SWEEP_FILE = "sweep.json"
_OPTION = "controller."


class PointSummary(RunSummary):
    value: Any


class SweepSummary(TypedDict):
    key: str
    points: list[PointSummary]


@dataclass(frozen=True, eq=False)
class Sweep:
    """`results[i]` is the run with `key` at `values[i]`."""

    key: str
    values: list[Any]
    results: list[Results]
    command: str | None  # that repeats it, unless part of it exists in Python only

    def summary(self) -> SweepSummary:
        """The dict that `--json` prints."""
        points = zip(self.values, self.results)
        return {"key": self.key, "points": [{"value": encode(value), **run.summary()} for value, run in points]}


def sweep(
    scenario: ScenarioLike,
    controllers: Any,
    key: str,
    values: Iterable[Any],
    episodes: int | None = None,
    seed: int = 0,
    *,
    plant: ScenarioLike | None = None,
    jobs: int | None = None,
    cluster: Any = None,
    out: Out = None,
    estimator: str | None = None,
    until_decided: bool = False,
    rare: bool = False,
    wrappers: Mapping[str, Wrappers] | None = None,
    replay: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Sweep:
    """`evaluate` at each value of a key.

    key: a dotted key of the scenario, "plant.KEY" for the simulated plant alone, or "controller.OPTION"
        for every controller that has the option. "controller." may be left out where the scenario has no
        such key. Over "risk", each point is judged against its own risk. Over "horizon", episodes keep
        their length.
    """
    sampling = checked_sampling(estimator, until_decided, rare)
    base = prepare(scenario, controllers, episodes, seed, plant, sampling, wrappers, replay, columns)
    return run_sweep(base, key, values, jobs, cluster, out)


def run_sweep(
    base: Experiment, key: str, values: Iterable[Any], jobs: int | None, cluster: Any, out: Out, keep: bool = True
) -> Sweep:
    if not isinstance(key, str):
        raise InputError(f"expected the key to vary as text, but found {key!r}")
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = [getattr(value, "tolist", lambda v=value: v)() for value in values] if is_list else []
    if not listed:
        raise InputError(f"expected a list of values for {key}, but found {values!r}")
    base = replace(with_stored_estimator(base, out, SWEEP_FILE), varies_design=not key.startswith(PLANT))
    run = PreparedRuns([_at(base, key, value) for value in listed], keep or out is not None)
    command = None
    if all(value is None or is_writable(value) for value in listed):
        command = base.command("sweep", "--vary", f"{key}={toml_text(listed)}")
    with ExitStack() as stack:
        workers = stack.enter_context(closing(Workers(jobs, cluster)))
        outs: Sequence[Out] = [None] * len(listed)
        if out is not None:
            described = {"key": key, "values": encode(listed), "points": [r["id"] for r in run.records]}
            folder = stack.enter_context(claim(out, new_record(described, command), SWEEP_FILE))
            outs = _point_folders(folder.path, len(listed))
        return Sweep(key, listed, run.finish(workers, outs), command)


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """The sweep in a folder written by `sweep(..., out=folder)`."""
    record = read_record(Path(folder, SWEEP_FILE))
    values = decode(record["run"]["values"])
    results = [load_results(point) for point in _point_folders(Path(folder), len(values))]
    return Sweep(record["run"]["key"], values, results, record.get("command"))


def _point_folders(folder: Path, count: int) -> list[Path]:
    return [folder / f"point-{index:03d}" for index in range(count)]


def _at(base: Experiment, key: str, value: Any) -> Experiment:
    is_option = any(key in spec.defaults for spec in base.specs)
    if key.startswith(_OPTION) or (is_option and key not in ScenarioKeys.model_fields):
        return base.with_option(key.removeprefix(_OPTION), value)
    if folded(key.removeprefix(PLANT)) == "horizon":
        return _at_horizon(base, key, value)
    return base.changed({key: value})


def _at_horizon(base: Experiment, key: str, horizon: Any) -> Experiment:
    """By default an episode lasts four horizons, which would make the longer horizons look more costly."""
    steps = base.plant.steps
    point = base.changed({key: horizon})
    if point.plant.steps != steps:
        point = point.changed({f"{PLANT}steps" if key.startswith(PLANT) else "steps": steps})
    remark = f"Episodes keep their {steps:,} steps at every horizon, so that costs compare; set steps to change that."
    return replace(point, remarks=(remark,))
