"""One controller's way through a run: the episodes that it still owes, and the chunks that it has."""

import math
from typing import Any

from ccgym.errors import InputError, Unsupported
from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.running.rollout import Runner, explain
from ccgym.evaluation.statistics.tally import Chunk
from ccgym.evaluation.store.folder import Folder

# A chunk is all that an interruption loses, and must outweigh the cost of sending and storing it.
CHUNK_SECONDS = 1.0
CHUNK_FLOATS = 1_000_000
_GROWTH = 8
# A coarse clock may give a chunk no time at all, and the pace is divided by.
_LEAST_SECONDS = 1e-9


class RefusedOptions(InputError):
    """A controller would not be built with the options it was given."""


class Entrant:
    def __init__(self, experiment: Experiment, index: int, keep: bool) -> None:
        self.experiment = experiment
        self.index = index
        self.contender = experiment.contenders[index]
        self.keep = keep  # the trajectories
        self.about: dict[str, Any] = {"status": "ok", "reason": None, "promise": None, "notes": []}
        self.chunks: list[Chunk] = []
        self.pace = 0.0  # seconds per episode in the last chunk
        self.is_paced = False  # whether that is a fair guide to the rest
        self.crashes = 0
        self._missing = [range(experiment.episodes)]
        self._folder: Folder | None = None
        self._size = 1
        plant = experiment.plant
        width = plant.system.n + plant.system.m + len(plant.limits)
        self._largest = max(1, CHUNK_FLOATS // (plant.steps * width))
        try:
            self.runner = Runner(self.contender, experiment.scenario, plant, experiment.seed)
        except Unsupported as reason:
            self.stop("unsupported", str(reason))
        except InputError as error:
            named = str(error).startswith(self.contender.name)
            raise RefusedOptions(str(error) if named else f"{self.contender.name}: {error}") from None
        except (Exception, SystemExit) as error:
            self.fail(f"raised when it was built: {explain(error)}")
        else:
            self._describe()

    @property
    def owed(self) -> int:
        """Episodes that are neither done nor under way."""
        return sum(map(len, self._missing))

    def resume(self, folder: Folder) -> None:
        self._folder = folder
        if self.about["status"] == "ok":
            self.chunks = folder.resume(self.index)
            stops = [0, *(chunk.episodes.stop for chunk in self.chunks)]
            starts = [*(chunk.start for chunk in self.chunks), self.experiment.episodes]
            self._missing = [gap for gap in map(range, stops, starts) if gap]

    def take(self, sharers: int = 1) -> range:
        """The next episodes. With several `sharers` the last chunks shrink, so that all end together."""
        size = min(self._size, max(math.ceil(self.owed / sharers), self._size // _GROWTH))
        gap = self._missing.pop(0)
        self.give_back(gap[size:])
        return gap[:size]

    def give_back(self, episodes: range) -> None:
        if episodes and self.about["status"] == "ok":
            self._missing.insert(0, episodes)

    def accept(self, chunk: Chunk, seconds: float) -> None:
        self.chunks.append(self._folder.add(self.index, chunk) if self._folder else chunk)
        size = len(chunk.episodes)
        had_one_off_work = bool(chunk.tally.timing[1, 1])
        self.pace = max(seconds, _LEAST_SECONDS) / size
        # Small batches overstate the pace, since a batch costs something whatever its size.
        is_telling = seconds > CHUNK_SECONDS / 10 or size == self._largest
        self.is_paced = is_telling and (not had_one_off_work or len(self.chunks) > 4)
        fitting = max(1, min(int(CHUNK_SECONDS / self.pace), _GROWTH * size, self._largest))
        too_slow = seconds > CHUNK_SECONDS and not had_one_off_work
        self._size = fitting if too_slow else max(self._size, fitting)

    def fail(self, fault: str) -> None:
        self.stop("error", f"{self.contender.title} {fault}")

    def stop(self, status: str, reason: str) -> None:
        if self.about["status"] == "ok":
            self.about |= {"status": status, "reason": reason}
        self._missing = []

    def _describe(self) -> None:
        controller = self.runner.controller
        distribution = self.experiment.plant.noise.distribution
        self.about["promise"] = str(controller.promise)
        if controller.assumes_gaussian and distribution != "gaussian":
            self.about["notes"].append(f"Its promise assumes Gaussian noise, but the plant's is {distribution}.")
