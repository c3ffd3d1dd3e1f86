import pytest

import ccgym
from ccgym.evaluation.running.chunking import ChunkSizer
from harness_kit import Backoff, own_registry, scalar  # noqa: F401


def sizes(steps, seconds_of, chunks, is_batched=True):
    sizer = ChunkSizer(scalar(steps=steps), is_batched)
    found = []
    for chunk in range(chunks):
        found.append(sizer.next_size(10_000, 1))
        sizer.record(found[-1], seconds_of(chunk, found[-1]), had_warm_up=chunk == 0)
    return found


def test_chunks_grow_to_the_memory_limit_and_shrink_when_slow():
    assert sizes(1000, lambda chunk, size: 111 if chunk == 4 else 0.01, 6) == [1, 8, 64, 333, 333, 3]


def test_episodes_that_gain_nothing_from_a_batch_keep_small_chunks():
    assert sizes(10, lambda chunk, size: 30.0 * size, 6) == [1, 1, 8, 1, 1, 1]
    assert sizes(10, lambda chunk, size: 30.0 * size, 4, is_batched=False) == [1] * 4


def test_compiling_is_not_taken_for_the_overhead_of_a_batch():
    assert sizes(10, lambda chunk, size: 30 if chunk == 0 else 0.1 * size, 6)[-2:] == [10, 10]


def test_one_delayed_chunk_does_not_end_batching():
    found = sizes(10, lambda chunk, size: 60.0 if chunk == 2 else 1.5, 20)
    assert found[3] == 1 and found[-1] > 64


@pytest.mark.parametrize(("seconds", "knows_pace"), [(1.5, False), (30.0, True)])
def test_a_short_chunk_that_may_be_all_overhead_starts_no_workers(seconds, knows_pace):
    sizer = ChunkSizer(scalar(), is_batched=True)
    sizer.record(1, seconds, had_warm_up=False)
    assert sizer.knows_pace == knows_pace


def test_a_long_episode_has_the_memory_for_a_batch():
    assert sizes(40_000, lambda chunk, size: 15.0, 5)[-1] == 66


@pytest.mark.parametrize("seconds_per_step", [0.15, 0.5, 20.0])
def test_episodes_run_in_batches_however_long_one_takes(seconds_per_step, monkeypatch):
    clock = [0.0]
    batches = []
    monkeypatch.setattr("ccgym.evaluation.running.rollout.perf_counter", lambda: clock[0])

    class Slow(Backoff):
        def reset_batch(self, seeds):
            batches.append(len(seeds))

        def act_batch(self, observations):
            clock[0] += seconds_per_step * (1 + len(observations) / 1000)
            return super().act_batch(observations)

    ccgym.evaluate(scalar(), Slow, 200, jobs=1)
    assert sum(batches) == 200 and len(batches) <= 6
