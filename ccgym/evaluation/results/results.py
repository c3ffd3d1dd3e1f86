"""The results of a run."""

import os
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy

import numpy as np

from ccgym.errors import suggestion
from ccgym.evaluation.mismatch import differing_parts
from ccgym.evaluation.results.measurements import Measurements
from ccgym.evaluation.results.outcome import Outcome
from ccgym.evaluation.results.summary import RunSummary, finding_of, summarise
from ccgym.evaluation.statistics.tally import Chunk
from ccgym.evaluation.store.folder import claim
from ccgym.evaluation.store.migration import stored_facts
from ccgym.evaluation.store.record import Json, Record
from ccgym.model.scenario import Scenario


class Results(Mapping[str, Outcome]):
    """Each controller's outcome by name, in the order given. Made by `evaluate` and `load_results`."""

    def __init__(self, record: Record, scenario: Scenario, plant: Scenario, chunks: Sequence[Sequence[Chunk]]) -> None:
        self.scenario = scenario  # what the controllers were designed on
        self.plant = plant  # what was simulated and judged
        run = record["run"]
        all_facts = stored_facts(record, plant)
        # The most that any controller ran.
        self.episodes: int = max((facts.episodes for facts in all_facts if facts.episodes), default=run["episodes"])
        self.seed: int = run["seed"]
        self.notes: list[str] = list(record["notes"])
        if (found := record.get("floor")) and found["message"]:
            heading = "There is no lower bound." if found["bound"] is None else "On the lower bound:"
            self.notes.append(f"{heading} {found['message']}")
        self._record = record
        self._specs = record.get("specs", [None] * len(all_facts))
        self._measurements: dict[str, Measurements] = {}
        self._outcomes: dict[str, Outcome] = {}
        cap = run["episodes"] if "until" in run else None
        for controller, spec, facts, own in zip(run["controllers"], self._specs, all_facts, chunks, strict=True):
            name = controller["name"]
            self._measurements[name] = Measurements(name, facts, own, plant, cap)
            self._outcomes[name] = Outcome(self._measurements[name], scenario, spec)

    def __getitem__(self, name: str) -> Outcome:
        if name not in self._outcomes:
            raise KeyError(f"no controller {name!r} in these results; {suggestion(str(name), self._outcomes)}")
        return self._outcomes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

    def __repr__(self) -> str:
        lines = [f"Results of {self.episodes} episodes on {self.plant.name!r}:"]
        for entry in self.summary()["controllers"]:
            cost = entry["cost"]["mean"]
            without_cost = "diverged" if entry["diverged"] else "infinite cost"
            facts = [entry["reason"] or (without_cost if cost is None else f"cost {cost:.6g}")]
            facts += [
                f"{_share(budget['rate'])} of {_share(budget['risk'])} allowed ({finding_of(budget)})"
                for budget in entry["constraints"]
                if budget["rate"] is not None
            ]
            if self._measurements[entry["name"]].broken_unjudged:
                facts.append("broke a limit that is not judged")
            lines.append(f"  {entry['name']!r}: {', '.join(facts)}")
        return "\n".join(lines)

    @property
    def command(self) -> str:
        """The command that repeats the run or, if it had Python objects in it, an outline of the call."""
        return self._record["command"] or self._outline()

    def _outline(self) -> str:
        run = self._record["run"]
        given = [repr(spec) if spec else _placeholder(each) for spec, each in zip(self._specs, run["controllers"])]
        replay = self._record.get("replay")
        if run.get("until") == "verdict" or (replay and replay["part"]):  # a calibration's trial
            call = f"calibrate(scenario, {given[0]}, option, between"
        elif self._specs == list(self):
            call = f"evaluate(scenario, {self._specs}"
        else:
            named = ", ".join(f"{name!r}: {text}" for name, text in zip(self, given))
            call = f"evaluate(scenario, {{{named}}}"
        keywords = {
            "plant=plant": self.plant is not self.scenario,
            "estimator='count'": "estimator" not in run and not replay,
            "until_decided=True": run.get("until") == "finding",
            "rare=True": "rare" in run,
            "bound=True": "floor" in self._record,
        }
        episodes = run["episodes"]
        if replay:
            keywords |= {f"replay={replay['log']!r}": True, f"columns={replay['columns']}": bool(replay["columns"])}
            episodes = replay["cap"]
        used = "".join(f", {keyword}" for keyword, is_used in keywords.items() if is_used)
        return f"ccgym.{call}, episodes={episodes}, seed={self.seed}{used})"

    def summary(self) -> RunSummary:
        """The dict that `--json` prints."""
        # Costs are compared with LQG's, or else with the first that there are.
        costed = [o for o in self.values() if o.status == "ok" and np.isfinite(o.costs).all()]
        baseline = min(costed, key=lambda outcome: outcome.name != "lqg", default=None)
        is_model = self._plant_is_the_model()
        summary: RunSummary = {
            "scenario": self.scenario.name,
            "plant": None if self.plant is self.scenario else self.plant.name,
            "episodes": self.episodes,
            "until_decided": "until" in self._record["run"],
            "steps": self.plant.steps,
            "horizon": self.plant.horizon,
            "seed": self.seed,
            "baseline": baseline.name if baseline else None,
            "bound": self._record.get("floor", {}).get("bound"),
            "notes": list(self.notes),
            "controllers": [summarise(self[name], self._measurements[name], baseline, is_model) for name in self],
        }
        if "floor" not in self._record:
            del summary["bound"]
        if "replay" in self._record:
            summary["replay"] = deepcopy(self._record["replay"])
        return summary

    def _plant_is_the_model(self) -> bool:
        run, plant = self._record["run"], self.plant
        # A stored run has only the fingerprint of a Python `step`.
        is_nonlinear = plant.system.step is not None or "step" in (run["plant"] or run["scenario"])["system"]
        differs = "replay" in self._record or (plant is not self.scenario and differing_parts(self.scenario, plant))
        return not (is_nonlinear or plant.parameters.uncertain or plant.has_linearised_outputs or differs)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Store the run for `load_results`. The folder must be new, empty, or this same run's."""
        with claim(folder, self._record | {"outcomes": None}) as held:
            for index, outcome in enumerate(self.values()):
                stored = held.resume(index)
                if outcome.status == "ok" and sum(len(chunk.episodes) for chunk in stored) < outcome.episodes:
                    held.replace(index, self._measurements[outcome.name].chunks)
            held.write(self._record)


def _share(share: float) -> str:
    return f"{share:.2e}" if 0 < share < 1e-4 else f"{share:.2%}"


def _placeholder(controller: Json) -> str:
    """For a Python object. Its bare name could be read as the spec of another controller."""
    options = [f"{k}={v if isinstance(v, int | float | str) else '...'}" for k, v in controller["options"].items()]
    return f"<{', '.join(['your object', *options])}>"


def measurements_of(results: Results, name: str) -> Measurements:
    return results._measurements[name]


def versions_of(results: Results) -> dict[str, str]:
    """Of the packages that computed them."""
    return results._record["versions"]
