"""One controller in closed loop, over a chunk of episodes."""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that `one_thread` finds it)
from threadpoolctl import threadpool_limits

from ccgym.control.chance import ChanceController, reported_figures, was_clipped, was_updated
from ccgym.envs.actuator import is_clipped
from ccgym.envs.judge.judge import Judgement, judge_episodes
from ccgym.envs.plant import DIVERGED_BEYOND, Draws, Plant
from ccgym.errors import InputError, Unsupported
from ccgym.evaluation.controller_specs import ControllerSpec
from ccgym.evaluation.replay.loop import Recording, ReplayedPlant, in_episodes, judge_replay
from ccgym.evaluation.running.controller_checks import (
    ControllerFault,
    UnsupportedAtRuntime,
    acts_on_batches,
    checked_action,
    checked_figures,
    explain,
    notes_of,
)
from ccgym.evaluation.running.stopwatch import Stopwatch
from ccgym.evaluation.statistics.conditional.chances import Chances
from ccgym.evaluation.statistics.conditional.sensitivity import JudgedEpisodes
from ccgym.evaluation.statistics.dependence import effective_by_budget
from ccgym.evaluation.statistics.rare.probes import Probe, ProbeEpisodes
from ccgym.evaluation.statistics.seeding import controller_seeds, episode_draws
from ccgym.evaluation.statistics.tally import SINGLE_PRECISION_RANGE, Chunk, Trajectories, clipped_steps, count
from ccgym.evaluation.statistics.unjudged import UnjudgedViolations, judge_all_limits
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

# An observation has run away only if it also grew this much, so that a fault on a plant in huge units stays one.
_RUNAWAY_GROWTH = 1e6
# With states and inputs below this, no quadratic cost overflows: an infinite one is `cost.function`'s doing.
_MODERATE = DIVERGED_BEYOND**0.5


class _BatchOverflowed(Exception):
    """A controller raised on a batch with a runaway in it. Only episodes run alone can show which was the cause."""


Task = range | Probe  # the numbers of plain episodes, or episodes on a search's own noise
TaskResult = tuple[Chunk | Array, float] | ControllerFault  # a chunk or a probe's readings, and the seconds taken


def one_thread() -> AbstractContextManager[Any]:
    """Threaded BLAS is slower on small matrices, and rounds differently for different thread counts."""
    return threadpool_limits(limits=1)


class Runner:
    """A controller, built once, and the plant that it drives."""

    def __init__(
        self,
        spec: ControllerSpec,
        scenario: Scenario,
        plant: Scenario,
        seed: int,
        only_counts: bool,
        recording: Recording | None = None,
    ) -> None:
        self.controller = spec.build(scenario)
        self._plant = Plant(plant) if recording is None else ReplayedPlant(plant, recording)
        self._recording = recording
        self._seed = seed
        self._chances = None if only_counts else Chances(plant)
        self.is_batched = acts_on_batches(self.controller)
        self._stopwatch = Stopwatch()
        self._is_instance = spec.is_instance
        self._solves_before: Counter[str] = Counter()
        # The flags whose steps are counted. Any other controller may use these names for something of its own.
        self._flags: list[str] = []
        if isinstance(self.controller, ChanceController):
            has_soft_limits = any(np.isfinite(limit.soft) for limit in scenario.limits)
            self._flags = ["dropped_rows", "paid"] if has_soft_limits else ["dropped_rows"]
        self._may_clip = scenario.actuator.is_given.any()
        # In this task: of those flags, of inputs that it "clipped", and of episodes that "overflowed" or it "updated".
        self._counts: Counter[str] = Counter()
        self._figures: list[Array] = []  # of each batch
        self._causes_of_divergence: set[str] = set()

    def run(self, task: Task, keep: bool, report: Callable[[int], None]) -> TaskResult:
        """`report` is told, at every step, how many steps of episodes are done."""
        started = perf_counter()
        try:
            found = self._chunk(task, keep, report) if isinstance(task, range) else self._readings(task, report)
        except ControllerFault as fault:
            return fault
        return found, perf_counter() - started

    def _chunk(self, episodes: range, keep: bool, report: Callable[[int], None]) -> Chunk:
        scenario = self._plant.scenario
        if self._is_instance:  # which may also run at other points of a sweep
            self._solves_before = self._solves()
        if self._recording is None:
            draws = episode_draws(self._plant, self._seed, episodes)
            paths, timing = self._run_episodes(episodes, controller_seeds(self._seed, episodes), draws, report)
            judge = partial(judge_episodes, only_judged=False, drawn=self._plant.start(draws.initial).drawn)
            judged, unjudged = judge_all_limits(scenario, paths.states, paths.inputs, judge)
            self._counts["clipped"] += int(clipped_steps(scenario, paths.inputs))
        else:
            paths, timing, judged, unjudged = self._replay(self._recording, report)
        costs = _costs(scenario, judged, paths)
        tally = count(scenario, costs, judged.excess, judged.broken, paths.fell_back, timing)._replace(
            paid_steps=np.array(self._counts["paid"]) if "paid" in self._flags else None,
            clipped_steps=np.array(self._counts["clipped"]),
            dropped_row_steps=np.array(self._counts["dropped_rows"]),
            updated_episodes=np.array(self._counts["updated"]),
            figures=np.concatenate(self._figures) if self._figures else None,
            overflowed_episodes=np.array(self._counts["overflowed"]),
            unjudged_counts=unjudged.counts,
            unjudged_excess=unjudged.excess,
            effective_episodes=self._recording and effective_by_budget(scenario, judged, self._recording.years),
        )
        if self._chances is not None:
            noise = draws.process[..., : self._plant.scenario.noise.width]
            for_chances = JudgedEpisodes(self._seed, episodes, paths, noise, judged.excess, judged.broken)
            tally = tally._replace(chance_sums=self._chances.sums(for_chances))
        so_far = self._solves()
        solves = so_far - self._solves_before
        self._solves_before = so_far
        notes = notes_of(self.controller) + sorted(self._causes_of_divergence)
        return Chunk(episodes.start, tally, solves, notes, paths if keep else None)

    def _replay(
        self, recording: Recording, report: Callable[[int], None]
    ) -> tuple[Trajectories, Array, Judgement, UnjudgedViolations]:
        """The log is run as one long episode, which is then cut up."""
        scenario = self._plant.scenario
        total = len(recording.forecast_errors)
        counted_steps = len(recording.counted) * scenario.steps
        draws = episode_draws(self._plant, self._seed, range(1), total)
        seeds = controller_seeds(self._seed, range(1))
        whole, timing = self._run_episodes(range(1), seeds, draws, lambda done: report(done * counted_steps // total))
        # Before the cut, as a level may be held from one episode into the next.
        clipped = is_clipped(scenario, whole.inputs).reshape(-1, scenario.steps)
        self._counts["clipped"] += int(clipped[recording.counted].sum())
        judge = partial(judge_replay, counted=recording.counted)
        judged, unjudged = judge_all_limits(scenario, whole.states, whole.inputs, judge)
        return in_episodes(whole, scenario.steps, recording.counted), timing, judged, unjudged

    def _readings(self, probe: Probe, report: Callable[[int], None]) -> Array:
        draws = probe.space.draws(probe.points)
        try:
            paths, _ = self._run_episodes(range(len(probe.seeds)), probe.seeds.tolist(), draws, report)
        except InputError as error:  # a true plant need not be defined where a search takes it
            raise ControllerFault(f"led to an error of {error}") from None
        drawn = self._plant.start(draws.initial).drawn
        judged = judge_episodes(self._plant.scenario, paths.states, paths.inputs, drawn=drawn)
        return probe.read(ProbeEpisodes(probe.points, probe.space.margins(judged), paths))

    def _run_episodes(
        self, episodes: range, seeds: list[int], draws: Draws, report: Callable[[int], None]
    ) -> tuple[Trajectories, Array]:
        """The paths and the timing."""
        if self.is_batched:
            with suppress(_BatchOverflowed):
                return self._run_batches(episodes, len(episodes), seeds, draws, report)
        return self._run_batches(episodes, 1, seeds, draws, report)

    def _run_batches(
        self, episodes: range, batch_size: int, seeds: list[int], draws: Draws, report: Callable[[int], None]
    ) -> tuple[Trajectories, Array]:
        size = len(episodes)
        steps = draws.process.shape[1]
        system = self._plant.scenario.system
        paths = Trajectories(
            np.full((size, steps + 1, system.n), np.nan),
            np.full((size, steps, system.m), np.nan),
            np.zeros((size, steps), dtype=bool),
        )
        self._counts.clear()
        self._figures.clear()
        self._causes_of_divergence.clear()
        timing = np.zeros((2, 2))
        for first in range(0, size, batch_size):
            rows = slice(first, first + batch_size)
            own_draws = Draws(*(part[rows] for part in draws))
            own_paths = Trajectories(*(part[rows] for part in paths))
            taken = self._simulate(episodes[rows], seeds[rows], own_draws, own_paths, report, first * steps)
            timing += self._stopwatch.end_batch(taken)
            if isinstance(self.controller, ChanceController):
                self._read_planner(self.controller, len(own_paths.states))
        return paths, timing

    def _read_planner(self, controller: ChanceController, episodes: int) -> None:
        """At the end of a batch."""
        self._counts["updated"] += episodes * was_updated(controller)
        try:
            figures = reported_figures(controller)
        except Exception as error:
            raise ControllerFault(f"raised in carried_figures: {explain(error)}") from None
        if figures:
            self._figures.append(checked_figures(figures, episodes))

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
        if self.is_batched:
            self._call(controller.reset_batch, seeds, "in reset_batch")
        else:
            self._call(controller.reset, seeds[0], "in reset")
        state = plant.start(draws.initial)
        paths.states[:, 0] = state.x
        lost: Any = np.zeros(size, dtype=bool)
        seen = plant.observe(state, draws.sensor[:, 0])
        first_seen = seen
        for t in range(draws.process.shape[1]):
            commanded, fell_back = self._act(seen, first_seen, lost, episodes, t)
            paths.inputs[:, t] = commanded
            paths.fell_back[:, t] = fell_back
            for flag in self._flags if self._is_counted(t) else ():
                self._counts[flag] += self._flagged(flag, commanded)
            if self._may_clip and self._is_counted(t) and isinstance(controller, ChanceController):
                self._counts["clipped"] += int(np.count_nonzero(was_clipped(controller) & ~lost))
            state = plant.step(state, commanded, draws.process[:, t])
            observed = plant.observe(state, draws.sensor[:, t + 1])
            # A lost episode's input is NaN, which keeps it lost.
            if not np.abs(state.x).max() <= DIVERGED_BEYOND:
                lost = ~(np.abs(state.x) <= DIVERGED_BEYOND).all(axis=1)
                state.x[lost] = np.nan
                self._causes_of_divergence.update(state.drawn.causes_of_divergence if state.drawn else ())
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
        where = self._where(t, episodes.start) if len(episodes) == 1 else f"at step {t}"
        try:
            if self.is_batched:
                action = self._call(controller.act_batch, observations.copy(), where)
            else:
                action = self._call(controller.act, observations[0].copy(), where)
        except ControllerFault as fault:
            if isinstance(fault, UnsupportedAtRuntime) or not _ran_away(observations, first_seen).any():
                raise
            if len(episodes) > 1:
                raise _BatchOverflowed from None
            self._counts["overflowed"] += 1
            return np.full(shape, np.nan), np.zeros(1, dtype=bool)
        commanded = (
            checked_action(action, shape, where) if self.is_batched else checked_action(action, shape[1:], where)[None]
        )
        fell_back = np.asarray(controller.fell_back, dtype=bool)
        if fell_back.shape not in ((), shape[:1]):
            raise ControllerFault(f"set fell_back to shape {fell_back.shape} {where}; expected a flag per episode")
        if not np.isfinite(commanded).all():
            failed = ~np.isfinite(commanded).all(axis=1) & ~lost
            faulty = np.flatnonzero(failed & ~_ran_away(observations, first_seen))
            if faulty.size:
                found = "NaN" if np.isnan(commanded[faulty[0]]).any() else "an infinite input"
                raise ControllerFault(f"returned {found} {self._where(t, episodes[faulty[0]])}")
            self._counts["overflowed"] += int(failed.sum())
            lost = lost | failed
        if lost.any():
            return np.where(lost[:, None], np.nan, commanded), fell_back & ~lost
        return commanded, fell_back

    def _where(self, t: int, episode: int) -> str:
        return f"at step {t} of episode {episode}" if self._recording is None else f"at step {t} of the replay"

    def _is_counted(self, t: int) -> bool:
        return self._recording is None or t // self._plant.scenario.steps in self._recording.counted

    def _flagged(self, name: str, commanded: Array) -> int:
        """For how many of the episodes that are not lost the controller has set this flag."""
        flags = np.asarray(getattr(self.controller, name))
        if flags.dtype != bool or flags.shape not in ((), commanded.shape[:1]):
            found = f"{flags.dtype} values of shape {flags.shape}"
            raise ControllerFault(f"set {name} to {found}; expected a flag per episode")
        return int(np.count_nonzero(flags & np.isfinite(commanded[:, 0])))

    def _call(self, method: Callable[[Any], Any], argument: Any, where: str) -> Any:
        try:
            return self._stopwatch.call(method, argument)
        except Unsupported as reason:
            raise UnsupportedAtRuntime(str(reason)) from None
        except (Exception, SystemExit) as error:
            raise ControllerFault(f"raised {where}: {explain(error)}") from None

    def _solves(self) -> Counter[str]:
        # A subclass that never calls Controller.__init__ has no counter, or may use the name for its own.
        solves = getattr(self.controller, "solves", None)
        return Counter({str(k): int(v) for k, v in solves.items()} if isinstance(solves, Counter) else {})


def _ran_away(observations: Array, first_seen: Array) -> Array:
    now, first = (np.fmax.reduce(np.abs(seen), axis=1) for seen in (observations, first_seen))  # of those that came
    return now > np.fmax(SINGLE_PRECISION_RANGE, _RUNAWAY_GROWTH * first)


def _costs(scenario: Scenario, judged: Judgement, paths: Trajectories) -> Array:
    """NaN where an episode diverged or its cost overflowed, and inf where it left its cost function's domain."""
    costs = np.where(judged.diverged | ~np.isfinite(judged.cost), np.nan, judged.cost)
    if scenario.cost.function is not None:
        largest = np.maximum(np.abs(paths.states).max(axis=(1, 2)), np.abs(paths.inputs).max(axis=(1, 2)))
        costs[np.isnan(costs) & (largest < _MODERATE)] = np.inf
    return costs
