"""How many episodes to run at a time."""

import math

from ccgym.model.scenario import Scenario

# A chunk is all that an interruption loses, and must outweigh the cost of sending and storing it.
CHUNK_SECONDS = 1.0
_LONG_SECONDS = 3.0
# The memory for a chunk's trajectories. Episodes beyond the usual length get more, up to a limit, to keep a batch.
CHUNK_FLOATS = 1_000_000
_USUAL_STEPS = 1000
_MOST_MEMORY_FACTOR = 8
# A chunk is at most this many times the one before, and may last this many times its overhead.
_GROWTH = 8
# After this many chunks, imports and compilation count as part of the work.
_WARM_UP_CHUNKS = 4
# A chance delay can make batches look useless. So after this many chunks, single episodes try a batch again.
_RETRY_CHUNKS = 16
# A coarse clock may give a chunk no time at all, and the pace is divided by.
_LEAST_SECONDS = 1e-9


class ChunkSizer:
    """A batch takes an overhead for each step whatever its size, plus a time for each episode.

    In long episodes that overhead alone exceeds `CHUNK_SECONDS`, and only a larger batch can spread it.
    """

    def __init__(self, plant: Scenario, is_batched: bool) -> None:
        self.pace = 0.0  # seconds per episode in the last chunk
        self.knows_pace = False  # whether that is a fair guide to the rest
        width = plant.system.n + plant.system.m + len(plant.limits)
        floats = CHUNK_FLOATS * min(max(plant.steps / _USUAL_STEPS, 1), _MOST_MEMORY_FACTOR)
        self._largest = max(1, int(floats / (plant.steps * width)))
        self._is_batched = is_batched
        self._size = 1
        self._chunks = 0
        self._overhead = 0.0
        self._reference: tuple[int, float] | None = None  # the size and seconds of an earlier chunk

    def next_size(self, owed: int, workers: int) -> int:
        """With several workers the last chunks shrink, so that all end together."""
        return min(self._size, max(math.ceil(owed / workers), self._size // _GROWTH))

    def record(self, size: int, seconds: float, had_warm_up: bool) -> None:
        self._chunks += 1
        is_typical = not had_warm_up or self._chunks > _WARM_UP_CHUNKS
        if is_typical and self._is_batched:
            self._estimate_overhead(size, seconds)
        self.pace = max(seconds, _LEAST_SECONDS) / size
        # Small batches overstate the pace, but a long chunk is no time to wait for a better guide.
        enough_seconds = min(max(CHUNK_SECONDS / 10, 2 * self._overhead), _LONG_SECONDS)
        self.knows_pace = is_typical and (seconds > enough_seconds or size == self._largest)
        target = max(CHUNK_SECONDS, _GROWTH * self._overhead)
        fitting = max(1, min(round(target / self.pace), _GROWTH * size, self._largest))
        is_too_slow = is_typical and seconds > target
        self._size = fitting if is_too_slow else max(self._size, fitting)

    def _estimate_overhead(self, size: int, seconds: float) -> None:
        """From the line through two chunks of clearly different sizes. Until then, all the time may be overhead."""
        if self._reference is None or (size == 1 and self._chunks % _RETRY_CHUNKS == 0):
            self._overhead = seconds
        else:
            other_size, other_seconds = self._reference
            if max(size, other_size) < 2 * min(size, other_size):
                return
            per_episode = (seconds - other_seconds) / (size - other_size)
            self._overhead = min(max(seconds - per_episode * size, 0.0), seconds, other_seconds)
        self._reference = size, seconds
