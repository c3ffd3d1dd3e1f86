"""One controller in closed loop, over a chunk of episodes."""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from time import perf_counter
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that `one_thread` finds it)
from threadpoolctl import threadpool_limits

from ccgym.control.chance import ChanceController
from ccgym.control.controller import Controller
from ccgym.envs.judge.judge import Judgement, judge_episodes
from ccgym.envs.plant import DIVERGED_BEYOND, Draws, Plant
from ccgym.errors import InputError, Unsupported
from ccgym.evaluation.contenders import Contender
from ccgym.evaluation.promises import CLIPPED
from ccgym.evaluation.running.conduct import Declined, Fault, acts_on_batches, checked_action, explain, notes_of
from ccgym.evaluation.running.stopwatch import Stopwatch
from ccgym.evaluation.statistics.conditional.chances import Chances
from ccgym.evaluation.statistics.conditional.exposure import Played
from ccgym.evaluation.statistics.rare.probes import Probe, Seen
from ccgym.evaluation.statistics.seeding import controller_seeds, episode_draws
from ccgym.evaluation.statistics.tally import Chunk, Trajectories, count
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

# Beyond this a square overflows single precision, in which most learnt policies compute.
_SINGLE_PRECISION_RANGE = float(np.finfo(np.float32).max) ** 0.5
# An observation has run away only if it also grew this much, so that a fault on a plant in huge units stays one.
_RUNAWAY_GROWTH = 1e6
# With states and inputs below this, no quadratic cost overflows: an infinite one is `cost.function`'s doing.
_MODERATE = DIVERGED_BEYOND**0.5
_OVERFLOW_NOTE = (
    f"It raised or gave no finite input once observations had grown beyond {_SINGLE_PRECISION_RANGE:.0e}, "
    "where single precision overflows. Those episodes count as diverged."
)


class _BatchOverflowed(Exception):
    """A controller raised on a batch with a runaway in it. Only episodes run alone can show which was the cause."""


Order = range | Probe  # the numbers of plain episodes, or episodes on a search's own noise
Answer = tuple[Any, float] | Fault  # a Chunk or a probe's readings, and the seconds taken; or why there is none


def one_thread() -> AbstractContextManager[Any]:
    """Threaded BLAS is slower on small matrices, and rounds differently for different thread counts."""
    return threadpool_limits(limits=1)


class Runner:
    """A controller, built once, and the plant that it drives."""

    def __init__(self, contender: Contender, scenario: Scenario, plant: Scenario, seed: int, only_counts: bool) -> None:
        self.controller = contender.build(scenario)
        self._plant = Plant(plant)
        self._seed = seed
        self._chances = None if only_counts else Chances(plant)
        self._batched = acts_on_batches(self.controller)
        self._stopwatch = Stopwatch()
        self._overflowed = False
        # Any other controller may use the name `paid` for something of its own.
        has_soft_limits = any(np.isfinite(limit.soft) for limit in scenario.limits)
        self._may_pay = has_soft_limits and isinstance(self.controller, ChanceController)
        self._paid_steps = 0
        self._solves_before = self._solves() if isinstance(contender.source, Controller) else Counter()

    def run(self, order: Order, keep: bool, report: Callable[[int], None]) -> Answer:
        """`report` is told, at every step, how many steps of episodes are done."""
        started = perf_counter()
        try:
            found = self._chunk(order, keep, report) if isinstance(order, range) else self._readings(order, report)
        except Fault as fault:
            return fault
        return found, perf_counter() - started

    def _chunk(self, episodes: range, keep: bool, report: Callable[[int], None]) -> Chunk:
        scenario = self._plant.scenario
        draws = episode_draws(self._plant, self._seed, episodes)
        paths, timing = self._play(episodes, controller_seeds(self._seed, episodes), draws, report)
        judged = judge_episodes(scenario, paths.states, paths.inputs)
        costs = _costs(scenario, judged, paths)
        tally = count(scenario, costs, judged.excess, judged.broken, paths.fell_back, timing)
        if self._may_pay:
            tally = tally._replace(paid_steps=np.array(self._paid_steps))
        if self._chances is not None:
            played = Played(self._seed, episodes, paths, draws.process, judged.excess, judged.broken)
            tally = tally._replace(chance_sums=self._chances.sums(played))
        so_far = self._solves()
        solves = so_far - self._solves_before
        self._solves_before = so_far
        notes = notes_of(self.controller) + [_OVERFLOW_NOTE] * self._overflowed
        if self.controller.closed_loop is True and (np.abs(paths.inputs) > scenario.system.u_limit).any():
            notes.append(CLIPPED)
        return Chunk(episodes.start, tally, solves, notes, paths if keep else None)

    def _readings(self, probe: Probe, report: Callable[[int], None]) -> Array:
        draws = probe.space.draws(probe.points)
        try:
            paths, _ = self._play(range(len(probe.seeds)), probe.seeds.tolist(), draws, report)
        except InputError as error:  # a true plant need not be defined where a search takes it
            raise Fault(f"led to an error of {error}") from None
        judged = judge_episodes(self._plant.scenario, paths.states, paths.inputs)
        return probe.read(Seen(probe.points, probe.space.margins(judged), paths))

    def _play(
        self, episodes: range, seeds: list[int], draws: Draws, report: Callable[[int], None]
    ) -> tuple[Trajectories, Array]:
        """The paths and the timing."""
        size = len(episodes)
        steps = self._plant.scenario.steps
        system = self._plant.scenario.system
        paths = Trajectories(
            np.empty((size, steps + 1, system.n)),
            np.empty((size, steps, system.m)),
            np.empty((size, steps), dtype=bool),
        )
        try:
            return paths, self._simulate_all(episodes, size if self._batched else 1, seeds, draws, paths, report)
        except _BatchOverflowed:
            return paths, self._simulate_all(episodes, 1, seeds, draws, paths, report)

    def _simulate_all(
        self,
        episodes: range,
        together: int,
        seeds: list[int],
        draws: Draws,
        paths: Trajectories,
        report: Callable[[int], None],
    ) -> Array:
        """Fill in `paths`, so many episodes at a time, and return the timing."""
        paths.states.fill(np.nan)
        paths.inputs.fill(np.nan)
        paths.fell_back.fill(False)
        self._paid_steps = 0
        timing = np.zeros((2, 2))
        for first in range(0, len(episodes), together):
            rows = slice(first, first + together)
            own_draws = Draws(*(part[rows] for part in draws))
            own_paths = Trajectories(*(part[rows] for part in paths))
            done_before = first * self._plant.scenario.steps
            taken = self._simulate(episodes[rows], seeds[rows], own_draws, own_paths, report, done_before)
            timing += self._stopwatch.end_batch(taken)
        return timing

    def _simulate(
        self,
        episodes: range,
        seeds: list[int],
        draws: Draws,
        paths: Trajectories,
        report: Callable[[int], None],
        done_before: int,
    ) -> int:
        """Fill in `paths`, and return the number of actions asked for."""
        plant = self._plant
        controller = self.controller
        size = len(episodes)
        if self._batched:
            self._call(controller.reset_batch, seeds, "in reset_batch")
        else:
            self._call(controller.reset, seeds[0], "in reset")
        state = plant.start(draws.initial)
        paths.states[:, 0] = state.x
        lost: Any = np.zeros(size, dtype=bool)
        seen = plant.observe(state, draws.sensor[:, 0])
        first_seen = seen
        for t in range(plant.scenario.steps):
            commanded, fell_back = self._act(seen, first_seen, lost, episodes, t)
            paths.inputs[:, t] = commanded
            paths.fell_back[:, t] = fell_back
            if self._may_pay:
                self._paid_steps += self._paying(commanded)
            state = plant.step(state, commanded, draws.process[:, t])
            observed = plant.observe(state, draws.sensor[:, t + 1])
            # A lost episode's input is NaN, which keeps it lost.
            if not np.abs(state.x).max() <= DIVERGED_BEYOND:
                lost = ~(np.abs(state.x) <= DIVERGED_BEYOND).all(axis=1)
                state.x[lost] = np.nan
                observed[lost] = seen[lost]
                if lost.all():
                    break
            paths.states[:, t + 1] = state.x
            seen = observed
            report(done_before + size * (t + 1))
        return size * (t + 1)

    def _act(self, observations: Array, first_seen: Array, lost: Array, episodes: range, t: int) -> tuple[Array, Array]:
        """The checked inputs and fallback flags. An episode that is lost, or that ran away, gets NaN."""
        controller = self.controller
        shape = (len(episodes), self._plant.scenario.system.m)
        where = f"at step {t}" + (f" of episode {episodes.start}" if len(episodes) == 1 else "")
        try:
            if self._batched:
                action = self._call(controller.act_batch, observations.copy(), where)
            else:
                action = self._call(controller.act, observations[0].copy(), where)
        except Fault as fault:
            if isinstance(fault, Declined) or not _ran_away(observations, first_seen).any():
                raise
            if len(episodes) > 1:
                raise _BatchOverflowed from None
            self._overflowed = True
            return np.full(shape, np.nan), np.zeros(1, dtype=bool)
        commanded = (
            checked_action(action, shape, where) if self._batched else checked_action(action, shape[1:], where)[None]
        )
        fell_back = np.asarray(controller.fell_back, dtype=bool)
        if fell_back.shape not in ((), shape[:1]):
            raise Fault(f"set fell_back to shape {fell_back.shape} {where}; expected a flag per episode")
        if not np.isfinite(commanded).all():
            failed = ~np.isfinite(commanded).all(axis=1) & ~lost
            faulty = np.flatnonzero(failed & ~_ran_away(observations, first_seen))
            if faulty.size:
                found = "NaN" if np.isnan(commanded[faulty[0]]).any() else "an infinite input"
                raise Fault(f"returned {found} at step {t} of episode {episodes[faulty[0]]}")
            self._overflowed |= bool(failed.any())
            lost = lost | failed
        if lost.any():
            return np.where(lost[:, None], np.nan, commanded), fell_back & ~lost
        return commanded, fell_back

    def _paying(self, commanded: Array) -> int:
        """How many of the episodes that are not lost follow a plan that pays."""
        paid = np.asarray(getattr(self.controller, "paid", False))
        if paid.dtype != bool or paid.shape not in ((), commanded.shape[:1]):
            raise Fault(f"set paid to {paid.dtype} values of shape {paid.shape}; expected a flag per episode")
        return int(np.count_nonzero(paid & np.isfinite(commanded[:, 0])))

    def _call(self, method: Callable[[Any], Any], argument: Any, where: str) -> Any:
        try:
            return self._stopwatch.call(method, argument)
        except Unsupported as reason:
            raise Declined(str(reason)) from None
        except (Exception, SystemExit) as error:
            raise Fault(f"raised {where}: {explain(error)}") from None

    def _solves(self) -> Counter[str]:
        # A subclass that never calls Controller.__init__ has no counter, or may use the name for its own.
        solves = getattr(self.controller, "solves", None)
        return Counter({str(k): int(v) for k, v in solves.items()} if isinstance(solves, Counter) else {})


def _ran_away(observations: Array, first_seen: Array) -> Array:
    grown = _RUNAWAY_GROWTH * np.abs(first_seen).max(axis=1)
    return np.abs(observations).max(axis=1) > np.maximum(_SINGLE_PRECISION_RANGE, grown)


def _costs(scenario: Scenario, judged: Judgement, paths: Trajectories) -> Array:
    """NaN where an episode diverged or its cost overflowed, and inf where it left its cost function's domain."""
    costs = np.where(judged.diverged | ~np.isfinite(judged.cost), np.nan, judged.cost)
    if scenario.cost.function is not None:
        largest = np.maximum(np.abs(paths.states).max(axis=(1, 2)), np.abs(paths.inputs).max(axis=(1, 2)))
        costs[np.isnan(costs) & (largest < _MODERATE)] = np.inf
    return costs
