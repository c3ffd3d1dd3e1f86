"""Controllers in closed loop on the same noise."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from typing import Any

from ccgym.evaluation.agents import Wrappers
from ccgym.evaluation.experiment import Experiment, ScenarioLike, prepare
from ccgym.evaluation.results.results import Results
from ccgym.evaluation.running.controller_run import ControllerRun
from ccgym.evaluation.running.rollout import one_thread
from ccgym.evaluation.running.scheduling import complete
from ccgym.evaluation.running.workers import Workers
from ccgym.evaluation.sampling import checked_sampling
from ccgym.evaluation.statistics.intervals import episodes_to_hold
from ccgym.evaluation.statistics.verdicts import advice_on
from ccgym.evaluation.store.folder import RUN_FILE, claim, holds_format_1
from ccgym.evaluation.store.record import Record, identity, linearisations, new_record

Out = str | os.PathLike[str] | None

# Larger risks are soon decided by more plain episodes.
_SMALL_RISK = 1e-3


def evaluate(
    scenario: ScenarioLike,
    controllers: Any = None,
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
    bound: bool = False,
    wrappers: Mapping[str, Wrappers] | None = None,
    replay: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
) -> Results:
    """Run each controller on the same episodes, and measure its cost and its risk.

    - controllers: a list, or a dict by name, of specs such as "icc:beta=0.001", Controller classes or
      instances, functions from observation to action, or objects with `predict`. A list may hold
      (name, controller) pairs. The default is the paper's six methods.
    - episodes: 200 by default. With `until_decided` it is the cap, 100,000 by default.
    - plant: the scenario to simulate and judge, if not the one that the controllers are designed on.
    - jobs: the number of processes, or -1 for all cores. By default, as many as the run is long enough for.
    - cluster: a Dask scheduler's address, or a `distributed.Client`.
    - out: a folder that keeps finished episodes, so that the same call resumes after an interruption.
    - estimator: "conditional", the default, uses what is known of the noise; "count" only counts violations.
    - until_decided: stop each controller once all its budgets are held, broken or at their limit.
    - rare: also search for failures that are too rare for the plain episodes, and estimate their risk.
    - bound: also find the plant's `cost_bound`, and show how far each cost is above it.
    - wrappers: by an agent's name, the Gymnasium wrappers that it was trained behind, innermost first.
    - replay: a log to run one unbroken closed loop through. Each `steps` steps of it count as an episode, and
      `episodes` cuts it short.
    - columns: by a name of the scenario, the header of its column in that log, where the two differ.

    A controller that fails gets the status "error" and a warning; the others still run.
    """
    sampling = checked_sampling(estimator, until_decided, rare)
    experiment = prepare(scenario, controllers, episodes, seed, plant, sampling, wrappers, replay, columns)
    return run_one(replace(experiment, with_bound=bound), jobs, cluster, out)


def run_one(experiment: Experiment, jobs: int | None, cluster: Any, out: Out, keep: bool = True) -> Results:
    experiment = with_stored_estimator(experiment, out, RUN_FILE)
    with closing(Workers(jobs, cluster)) as workers:
        return PreparedRuns([experiment], keep or out is not None).finish(workers, [out])[0]


def with_stored_estimator(experiment: Experiment, out: Out, name: str) -> Experiment:
    """The command that began a folder of format 1 named no estimator, and must still resume it."""
    if experiment.sampling.estimator is None and out is not None and holds_format_1(out, name):
        return replace(experiment, sampling=experiment.sampling._replace(estimator="count"))
    return experiment


def _advice(experiment: Experiment) -> list[str]:
    risk = min((budget.risk for budget in experiment.plant.budgets if budget.judged), default=1.0)
    if (
        experiment.replay
        or experiment.sampling.rare
        or risk > _SMALL_RISK
        or episodes_to_hold(risk) <= experiment.episodes
    ):
        return []
    return [advice_on(risk)]


def _record(experiment: Experiment) -> Record:
    record = new_record(identity(experiment), experiment.command())
    record["notes"] = [*experiment.notes(), *_advice(experiment)]
    if experiment.replayed:
        record["notes"] += experiment.replayed.notes
        record["replay"] = experiment.replayed.summary
    record["specs"] = [spec.text for spec in experiment.specs]
    record["linearised"] = linearisations(experiment)
    return record


class PreparedRuns:
    """Experiments with their controllers built, so that bad options show before any time is spent."""

    def __init__(self, experiments: Sequence[Experiment], keep: bool) -> None:
        """Without `keep`, trajectories are dropped once they are judged."""
        self._experiments = experiments = [experiment.with_log_read() for experiment in experiments]
        self.records: list[Record] = list(map(_record, experiments))
        with one_thread():
            self._runs = [[ControllerRun(e, i, keep) for i in range(len(e.specs))] for e in experiments]
            for record, experiment in zip(self.records, experiments):
                if experiment.with_bound:
                    from ccgym.lower_bound.bound import find_bound

                    record["floor"] = find_bound(experiment.plant)._asdict()

    def finish(self, workers: Workers, outs: Sequence[Out]) -> list[Results]:
        """Run what the folders, one or None for each experiment, do not have yet."""
        notes = [note for experiment in self._experiments for note in experiment.notes()]
        # Advice can wait for the table, unless a long run would be spent in vain first.
        notes += [note for e in self._experiments if e.sampling.until for note in _advice(e)]
        for note in dict.fromkeys(notes):
            warnings.warn(note, stacklevel=2)
        all_runs = [run for runs in self._runs for run in runs]
        with ExitStack() as stack:
            folders = [
                None if out is None else stack.enter_context(claim(out, record))
                for out, record in zip(outs, self.records)
            ]
            for folder, record, runs in zip(folders, self.records, self._runs):
                if folder is not None:
                    for run in runs:
                        run.resume(folder)
                    if any(run.owed for run in runs):
                        folder.check_versions(record["versions"])
                    record["format"] = folder.record["format"]
                    record["versions"] = folder.record["versions"]
            with one_thread():
                complete(all_runs, workers)
            for folder, record, runs in zip(folders, self.records, self._runs):
                record["outcomes"] = [asdict(run.facts) for run in runs]
                if folder is not None:
                    folder.write(folder.record | record)
        for reason in dict.fromkeys(run.facts.reason for run in all_runs if run.facts.status == "error"):
            warnings.warn(str(reason), stacklevel=2)
        return [
            Results(record, experiment.scenario, experiment.plant, [run.plain.chunks for run in runs])
            for record, experiment, runs in zip(self.records, self._experiments, self._runs)
        ]
