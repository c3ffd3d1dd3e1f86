"""A run described in strict JSON: enough to tell it from any other, and to rebuild its scenarios."""

import json
import math
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from hashlib import sha256
from importlib.metadata import PackageNotFoundError, entry_points, version
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np

from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.replay.reading import ReplaySummary
from ccgym.evaluation.store.fingerprint import fingerprint
from ccgym.model.scenario import Scenario

FORMAT = 3

Json = Mapping[str, Any]  # as `encode` gives it
Status = Literal["ok", "unsupported", "error"]


@dataclass
class ControllerFacts:
    """What a run records of a controller, beside its episodes. A record's `outcomes` has these fields as keys."""

    status: Status = "ok"
    reason: str | None = None
    promise: str | None = None
    assumes_gaussian: bool = False
    closed_loop: bool = False  # whether the promise is about this closed loop, provided that no step voids it
    updated: bool = False  # whether `update` changed it before the run, which voids that too
    replans: bool = False  # whether it promises this plant's risk, but for single plans that replanning replaces
    may_span_episode: bool = False  # and whether span=episode is open to it then
    episodes: int | None = None
    searches: list[Json | None] | None = None  # for rare events, by budget
    abandoned_searches: dict[str, str] = field(default_factory=dict)  # why, by the budget's name
    first_plan: Json | None = None  # its `states` and `covariances`, on a plant with keep-outs
    # Formats 1 and 2 stored finished sentences instead.
    notes: list[str] = field(default_factory=list)
    if_broken: str | None = None


class Record(TypedDict):
    """run.json. The file of a sweep or a calibration has the required keys alone."""

    format: int
    id: str
    command: str | None
    versions: dict[str, str]
    run: Json
    notes: NotRequired[list[str]]
    specs: NotRequired[list[str | None]]  # None for a Python object
    linearised: NotRequired[Json]
    floor: NotRequired[Json]  # the lower bound, under the key that format 2 gave it
    replay: NotRequired[ReplaySummary]
    outcomes: NotRequired[list[Json] | None]


def identity(experiment: Experiment) -> Json:
    """All that decides the numbers. To be taken before any controller is built, which may fill caches."""
    separate = experiment.plant is not experiment.scenario
    return {
        "scenario": encode(experiment.scenario.to_dict()),
        "plant": encode(experiment.plant.to_dict()) if separate else None,
        "episodes": experiment.episodes,
        "seed": experiment.seed,
        "controllers": [
            {"name": c.name, "options": encode(c.options), "fingerprint": fingerprint(c.source)}
            for c in experiment.specs
        ],
        **experiment.sampling.identity(),
        **({"replay": fingerprint(tuple(experiment.replayed.recording))} if experiment.replayed else {}),
    }


def new_record(run: Json, command: str | None) -> Record:
    return {"format": FORMAT, "id": digest(run), "command": command, "versions": versions(), "run": run}


def digest(run: Any) -> str:
    return sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()[:16]


@cache
def versions() -> dict[str, str]:
    """Of Python, of the packages that compute, and of installed plugins."""
    plugins = [point.dist.name for point in entry_points(group="ccgym") if point.dist]
    found = {"python": ".".join(platform.python_version_tuple()[:2])}
    for package in sorted({"ccgym", "clarabel", "cvxpy", "numba", "numpy", "scipy", *plugins}):
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found


def encode(value: Any) -> Any:
    """As strict JSON: an infinity becomes {"$float": "inf"}, and a Python object {"$fingerprint": ...}."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, Mapping):
        return {str(key): encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return value if isinstance(value, str | int | float | None) else {"$fingerprint": fingerprint(value)}


def decode(value: Any) -> Any:
    """Undo `encode`, but for Python objects, whose keys are left out."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    return {key: decode(item) for key, item in value.items() if not _is_fingerprint(item)}


def linearisations(experiment: Experiment) -> Json:
    """A, B and the offset where they came from `system.step`, without which a reader could not derive them."""
    return {
        role: encode({"A": scenario.system.A, "B": scenario.system.B, "offset": scenario.system.offset})
        for role, scenario in (("scenario", experiment.scenario), ("plant", experiment.plant))
        if "A" not in scenario.given["system"] and "step" in scenario.given["system"]
    }


def scenario_from(record: Record, role: str) -> Scenario:
    """The stored "scenario" or "plant", less `cost.function` and `system.step`, which only fingerprints stand for."""
    encoded = record["run"][role]
    keys = decode(encoded)
    keys["system"] |= record.get("linearised", {}).get(role, {})
    if _is_fingerprint(encoded["cost"].get("function")):
        keys["cost"].pop("samples", None)
        keys["cost"] = {"Q": 0, "R": 0} | keys["cost"]  # optional only beside a function
    return Scenario(**keys)


def _is_fingerprint(value: Any) -> bool:
    return isinstance(value, dict) and "$fingerprint" in value
