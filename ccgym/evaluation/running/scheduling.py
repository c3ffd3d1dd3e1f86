"""Getting every owed episode run, in this process or by workers."""

import warnings
from collections.abc import Collection, Sequence
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Future, wait
from typing import Any

from ccgym.errors import InputError
from ccgym.evaluation.running.conduct import Fault
from ccgym.evaluation.running.entrant import Entrant
from ccgym.evaluation.running.pool import Pool
from ccgym.evaluation.running.progress import Meter, shown
from ccgym.evaluation.running.rollout import Answer
from ccgym.evaluation.running.shipping import pack
from ccgym.evaluation.running.workers import Workers, cores
from ccgym.registry import describe_error

# What it takes a new process to import everything and load its compiled code.
START_SECONDS = 3.0
# How often a wait makes sure that the cluster is still there.
_CHECK_SECONDS = 1.0


def complete(entrants: Sequence[Entrant], workers: Workers) -> None:
    """Run until each entrant has all its episodes or has failed."""
    if not any(entrant.owed for entrant in entrants):
        return
    meter = Meter(_steps_foreseen(entrants))
    parcels: dict[Entrant, bytes | None] = {}
    with shown(meter):
        while any(entrant.owed for entrant in entrants):
            meter.total = meter.settled + _steps_foreseen(entrants)
            _run_round(entrants, workers, parcels, meter)
            for entrant in entrants:
                entrant.carry_on()


def _steps_foreseen(entrants: Sequence[Entrant]) -> int:
    return sum(entrant.foreseen * entrant.experiment.plant.steps for entrant in entrants)


def _run_round(
    entrants: Sequence[Entrant], workers: Workers, parcels: dict[Entrant, bytes | None], meter: Meter
) -> None:
    if workers.jobs is None and workers.pool is None:
        for entrant in entrants:
            while entrant.owed and not entrant.is_paced:
                _run_here(entrant, meter)
        workers.start(jobs_worth_starting(sum(entrant.foreseen * entrant.pace for entrant in entrants)))
    else:
        workers.start(workers.jobs or 1)
    if workers.pool is not None:
        # The same parcel in every round, so that a worker builds each controller once.
        parcels |= {entrant: _parcel(entrant) for entrant in entrants if entrant.owed and entrant not in parcels}
        _run_elsewhere({entrant: parcel for entrant, parcel in parcels.items() if parcel}, workers.pool, meter)
    for entrant in entrants:
        while entrant.owed:
            _run_here(entrant, meter)


def jobs_worth_starting(seconds: float) -> int:
    """For work that would take this long here. Workers must save well over what their start costs."""
    if seconds < 2 * START_SECONDS:
        return 1
    jobs = min(cores(), int(seconds / START_SECONDS))
    return jobs if seconds - seconds / jobs > 1.5 * START_SECONDS else 1


def _run_here(entrant: Entrant, meter: Meter) -> None:
    episodes = entrant.take()
    before = meter.settled
    meter.label = entrant.contender.name

    def report(steps: int) -> None:
        meter.settled = before + steps

    answer = entrant.runner.run(entrant.order(episodes), entrant.keep, report)
    report(0)
    _settle(entrant, episodes, answer, meter)


def _settle(entrant: Entrant, episodes: range, answer: Answer, meter: Meter) -> None:
    over = len(episodes)
    if isinstance(answer, Fault):
        over += entrant.owed
        entrant.refuse(answer)
    else:
        entrant.accept(episodes, *answer)
    meter.settled += over * entrant.experiment.plant.steps


def _parcel(entrant: Entrant) -> bytes | None:
    try:
        return pack(entrant.contender, entrant.experiment)
    except Exception as error:
        title = entrant.contender.title
        why = describe_error(error)
        warnings.warn(f"{title} runs in this process, as it cannot be sent to workers ({why})", stacklevel=2)
        return None


def _run_elsewhere(parcels: dict[Entrant, bytes], pool: Pool, meter: Meter) -> None:
    under_way: dict[Future[Any], tuple[Entrant, range]] = {}
    meter.running = pool.running
    while under_way or any(entrant.owed for entrant in parcels):
        size = pool.size()
        # Two chunks a worker, so that none waits for its next.
        while len(under_way) < 2 * size and (owing := [entrant for entrant in parcels if entrant.owed]):
            entrant = owing[0]
            together = {owing[0], *(other for other, _ in under_way.values())}
            if len(together) > 1 and any(other.crashes for other in together):
                # One that was there when a worker died runs alone, so that a second death has one cause.
                break
            episodes = entrant.take(size if len(owing) == 1 else 1)
            under_way[pool.submit(parcels[entrant], entrant.order(episodes), entrant.keep)] = entrant, episodes
            meter.label = entrant.contender.name
        done = _wait(under_way, pool, FIRST_COMPLETED)
        if any(future.cancelled() or future.exception() for future in done):
            done = _wait(under_way, pool, ALL_COMPLETED)
            pool.recover()
        lost: dict[Entrant, str] = {}
        for future in done:
            entrant, episodes = under_way.pop(future)
            try:
                answer = future.result()
            except InputError:  # of the scenario's own functions, as it would be in this process
                raise
            except Exception as error:
                entrant.give_back(episodes)
                lost[entrant] = describe_error(error)
            else:
                _settle(entrant, episodes, answer, meter)
        for entrant, why in lost.items():
            entrant.crashes += 1
            if entrant.crashes > 1:
                _settle(entrant, range(0), Fault(f"lost its workers twice ({why})"), meter)
    meter.running = int


def _wait(futures: Collection[Future[Any]], pool: Pool, until: str) -> set[Future[Any]]:
    """Those that are done. A lost scheduler is no controller's fault, and may leave them pending for ever."""
    while True:
        done, pending = wait(futures, _CHECK_SECONDS, until)
        pool.check()
        if not pending or (done and until == FIRST_COMPLETED):
            return done
