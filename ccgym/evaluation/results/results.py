"""The results of a run."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ccgym.envs.judge.judge import measured_steps
from ccgym.errors import suggestion
from ccgym.evaluation.results.outcome import Outcome
from ccgym.evaluation.results.risks import Risks
from ccgym.evaluation.results.summary import finding_of, summarise
from ccgym.evaluation.statistics.positions import positions_of
from ccgym.evaluation.statistics.tally import Chunk, Episodes
from ccgym.evaluation.store.folder import claim
from ccgym.evaluation.store.record import Record
from ccgym.model.scenario import Scenario


class Results(Mapping[str, Outcome]):
    """Each controller's outcome by name, in the order given. Made by `evaluate` and `load_results`."""

    def __init__(self, record: Record, scenario: Scenario, plant: Scenario, chunks: Sequence[Sequence[Chunk]]) -> None:
        self.scenario = scenario  # what the controllers were designed on
        self.plant = plant  # what was simulated and judged
        asked: int = record["run"]["episodes"]
        # The most that any controller ran.
        self.episodes: int = max(
            (about["episodes"] for about in record["outcomes"] if "episodes" in about), default=asked
        )
        self.seed: int = record["run"]["seed"]
        self.notes: list[str] = list(record["notes"])
        if (floor := record.get("floor")) and floor["message"]:
            self.notes.append(
                f"{'There is no floor.' if floor['bound'] is None else 'On the floor:'} {floor['message']}"
            )
        self._record = record
        measured = measured_steps(plant, plant.steps)
        names = [controller["name"] for controller in record["run"]["controllers"]]
        self._episodes: dict[str, Episodes] = {}
        self._risks: dict[str, Risks] = {}
        self._outcomes: dict[str, Outcome] = {}
        budgets = positions_of(plant)
        cap = asked if "until" in record["run"] else None
        for name, about, own in zip(names, record["outcomes"], chunks, strict=True):
            self._episodes[name] = Episodes(own if about["status"] == "ok" else [], measured)
            self._risks[name] = Risks(budgets, self._episodes[name], cap, about.get("searches"))
            self._outcomes[name] = Outcome(name, about, self._episodes[name], self._risks[name])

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
            lines.append(f"  {entry['name']!r}: {', '.join(facts)}")
        return "\n".join(lines)

    @property
    def command(self) -> str:
        """The command that repeats the run or, if it had Python objects in it, an outline of the call."""
        plant = "" if self.plant is self.scenario else ", plant=plant"
        run = self._record["run"]
        how = ", estimator='count'" * ("estimator" not in run)
        how += ", until_decided=True" * (run.get("until") == "finding") + ", rare=True" * ("rare" in run)
        how += ", bound=True" * ("floor" in self._record)
        call = f"evaluate(scenario, {list(self)}"
        if run.get("until") == "verdict":  # only a calibration's trials stop so
            call = f"calibrate(scenario, {next(iter(self))!r}, option, between"
        outline = f"ccgym.{call}, episodes={run['episodes']}, seed={self.seed}{plant}{how})"
        return self._record["command"] or outline

    def summary(self) -> dict[str, Any]:
        """The dict that `--json` prints."""
        # Costs are compared with LQG's, or else with the first that there are.
        costed = [o for o in self.values() if o.status == "ok" and np.isfinite(o.costs).all()]
        baseline = min(costed, key=lambda outcome: outcome.name != "lqg", default=None)
        floor = self._record.get("floor")
        scenarios = self.scenario, self.plant
        return {
            "scenario": self.scenario.name,
            "plant": None if self.plant is self.scenario else self.plant.name,
            "episodes": self.episodes,
            "until_decided": "until" in self._record["run"],
            "steps": self.plant.steps,
            "horizon": self.plant.horizon,
            "seed": self.seed,
            "baseline": baseline and baseline.name,
            **({"bound": floor["bound"]} if floor else {}),
            "notes": list(self.notes),
            "controllers": [
                summarise(self[name], about, self._episodes[name], self._risks[name], baseline, *scenarios)
                for name, about in zip(self, self._record["outcomes"])
            ],
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Store the run for `load_results`. The folder must be new, empty, or this same run's."""
        with claim(folder, self._record | {"outcomes": None}) as held:
            for index, outcome in enumerate(self.values()):
                stored = held.resume(index)
                if outcome.status == "ok" and sum(len(chunk.episodes) for chunk in stored) < outcome.episodes:
                    held.replace(index, self._episodes[outcome.name].chunks)
            held.update(**self._record)


def _share(share: float) -> str:
    return f"{share:.2e}" if 0 < share < 1e-4 else f"{share:.2%}"


def risks_of(results: Results, name: str) -> Risks:
    return results._risks[name]


def versions_of(results: Results) -> dict[str, str]:
    """Of the packages that computed them."""
    return results._record["versions"]
