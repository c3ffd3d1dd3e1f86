"""Getting every owed episode run, in this process or by workers."""

import warnings
from collections.abc import Collection, Sequence
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Future, wait
from typing import Any

from ccgym.errors import InputError
from ccgym.evaluation.running.controller_checks import ControllerFault
from ccgym.evaluation.running.controller_run import ControllerRun
from ccgym.evaluation.running.pool import Pool
from ccgym.evaluation.running.progress import StepCounter, shown
from ccgym.evaluation.running.rollout import TaskResult
from ccgym.evaluation.running.serialising import pack
from ccgym.evaluation.running.workers import Workers, cores
from ccgym.registry import describe_error

# What it takes a new process to import everything and load its compiled code.
START_SECONDS = 3.0
# How often a wait makes sure that the cluster is still there.
_CHECK_SECONDS = 1.0


def complete(runs: Sequence[ControllerRun], workers: Workers) -> None:
    """Run until each controller has all its episodes or has failed."""
    if not any(run.owed for run in runs):
        return
    counter = StepCounter(_steps_expected(runs))
    payloads: dict[ControllerRun, bytes | None] = {}
    with shown(counter):
        while any(run.owed for run in runs):
            counter.total = counter.settled + _steps_expected(runs)
            _run_round(runs, workers, payloads, counter)
            for run in runs:
                run.start_next_round()


def _steps_expected(runs: Sequence[ControllerRun]) -> int:
    return sum(run.expected * run.experiment.plant.steps for run in runs)


def _run_round(
    runs: Sequence[ControllerRun], workers: Workers, payloads: dict[ControllerRun, bytes | None], counter: StepCounter
) -> None:
    if workers.jobs is None and workers.pool is None:
        for run in runs:
            while run.owed and not run.sizer.knows_pace:
                _run_here(run, counter)
        workers.start(jobs_worth_starting(sum(run.expected * run.sizer.pace for run in runs if run.owed)))
    else:
        workers.start(workers.jobs or 1)
    if workers.pool is not None:
        # The same payload in every round, so that a worker builds each controller once.
        payloads |= {run: _payload(run) for run in runs if run.owed and run not in payloads}
        _run_elsewhere({run: payload for run, payload in payloads.items() if payload}, workers.pool, counter)
    for run in runs:
        while run.owed:
            _run_here(run, counter)


def jobs_worth_starting(seconds: float) -> int:
    """For work that would take this long here. Workers must save well over what their start costs."""
    if seconds < 2 * START_SECONDS:
        return 1
    jobs = min(cores(), int(seconds / START_SECONDS))
    return jobs if seconds - seconds / jobs > 1.5 * START_SECONDS else 1


def _run_here(run: ControllerRun, counter: StepCounter) -> None:
    episodes, task = run.take()
    before = counter.settled
    counter.label = run.spec.name

    def report(steps: int) -> None:
        counter.settled = before + steps

    result = run.runner.run(task, run.keep, report)
    report(0)
    _settle(run, episodes, result, counter)


def _settle(run: ControllerRun, episodes: range, result: TaskResult, counter: StepCounter) -> None:
    over = len(episodes)
    if isinstance(result, ControllerFault):
        over += run.owed
        run.fail(result)
    else:
        run.accept(episodes, *result)
    counter.settled += over * run.experiment.plant.steps


def _payload(run: ControllerRun) -> bytes | None:
    try:
        return pack(run.spec, run.experiment)
    except Exception as error:
        title = run.spec.title
        why = describe_error(error)
        warnings.warn(f"{title} runs in this process, as it cannot be sent to workers ({why})", stacklevel=2)
        return None


def _run_elsewhere(payloads: dict[ControllerRun, bytes], pool: Pool, counter: StepCounter) -> None:
    under_way: dict[Future[Any], tuple[ControllerRun, range]] = {}
    counter.running = pool.running
    while under_way or any(run.owed for run in payloads):
        size = pool.size()
        # Two chunks a worker, so that none waits for its next.
        while len(under_way) < 2 * size and (owing := [run for run in payloads if run.owed]):
            run = owing[0]
            together = {owing[0], *(other for other, _ in under_way.values())}
            if len(together) > 1 and any(other.crashes for other in together):
                # One that was there when a worker died runs alone, so that a second death has one cause.
                break
            episodes, task = run.take(size if len(owing) == 1 else 1)
            under_way[pool.submit(payloads[run], task, run.keep)] = run, episodes
            counter.label = run.spec.name
        done = _wait(under_way, pool, FIRST_COMPLETED)
        if any(future.cancelled() or future.exception() for future in done):
            done = _wait(under_way, pool, ALL_COMPLETED)
            pool.recover()
        lost: dict[ControllerRun, str] = {}
        for future in done:
            run, episodes = under_way.pop(future)
            try:
                result = future.result()
            except InputError:  # of the scenario's own functions, as it would be in this process
                raise
            except Exception as error:
                run.give_back(episodes)
                lost[run] = describe_error(error)
            else:
                _settle(run, episodes, result, counter)
        for run, why in lost.items():
            run.crashes += 1
            if run.crashes > 1:
                _settle(run, range(0), ControllerFault(f"lost its workers twice ({why})"), counter)
    counter.running = int


def _wait(futures: Collection[Future[Any]], pool: Pool, until: str) -> set[Future[Any]]:
    """Those that are done. A lost scheduler is no controller's fault, and may leave them pending for ever."""
    while True:
        done, pending = wait(futures, _CHECK_SECONDS, until)
        pool.check()
        if not pending or (done and until == FIRST_COMPLETED):
            return done
