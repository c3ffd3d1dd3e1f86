import os
import re
import socket
import sys
import threading
import time
from contextlib import closing
from unittest.mock import Mock

import numpy as np
import pytest

import ccgym
from ccgym.evaluation.experiment import prepare
from ccgym.evaluation.running import local, scheduling, workers
from ccgym.evaluation.running.serialising import pack, unpack
from harness_kit import Backoff, Screen, assert_same, numbers, own_registry, scalar, write_plugin  # noqa: F401

# It builds a registered controller by name, and the first worker to reach a late episode may die.
PLUGIN = """
import os, pathlib
class Wrapper(ccgym.Controller):
    def __init__(self, scenario, folder, doomed=False):
        super().__init__(scenario)
        self.inner, self.folder = ccgym.make_controller("dither", scenario), pathlib.Path(folder)
        self.episodes, self.doomed = 0, doomed
        with (self.folder / f"built-{os.getpid()}").open("a") as log:
            log.write("x")
    def reset(self, seed=None):
        self.episodes += 1
        if self.doomed and self.episodes == 10:
            try:
                (self.folder / "died").touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        self.inner.reset(seed)
    def act(self, observation):
        return self.inner.act(observation)
"""


@pytest.fixture
def wrapper(tmp_path):
    ccgym.register(write_plugin(tmp_path / "wrapper.py", PLUGIN, wrapper="Wrapper"))
    return f"wrapper:folder='{tmp_path}'"


@pytest.mark.slow
def test_two_jobs_give_the_numbers_of_one(tmp_path, wrapper):
    lock = threading.Lock()
    controllers = {
        "wrapper": wrapper,
        "function": lambda x: -0.2 * x[4:7],
        "locked": lambda x: lock and x[:3],
    }
    with pytest.warns(UserWarning, match="locked runs in this process"):
        parallel = ccgym.evaluate("spring-mass", controllers, 60, jobs=2)
    builds = [file.read_text() for file in tmp_path.glob("built-*")]
    assert len(builds) > 1 and set(builds) == {"x"}
    assert_same(parallel, ccgym.evaluate("spring-mass", controllers, 60, jobs=1))


@pytest.mark.slow
def test_a_controller_that_kills_its_workers_takes_no_other_down():
    controllers = {"before": "dither", "killer": lambda x: os._exit(1), "after": "backoff"}
    with pytest.warns(UserWarning, match="killer lost its workers"):
        summary = numbers(ccgym.evaluate(scalar(), controllers, 20, jobs=2).summary())
    del controllers["killer"], summary["controllers"][1]
    assert summary == numbers(ccgym.evaluate(scalar(), controllers, 20, jobs=1).summary())


def test_workers_start_only_for_a_run_long_enough_to_gain(monkeypatch):
    monkeypatch.setattr(scheduling, "cores", lambda: 16)
    assert [scheduling.jobs_worth_starting(seconds) for seconds in (1, 8, 12, 1000)] == [1, 1, 4, 16]
    asked = []
    monkeypatch.setattr(workers.Workers, "start", lambda self, jobs: asked.append(jobs))
    ccgym.evaluate(scalar(), "dither", 20)
    monkeypatch.setattr(scheduling, "START_SECONDS", 1e-6)
    monkeypatch.setattr("ccgym.evaluation.running.chunking.CHUNK_FLOATS", 100)
    ccgym.evaluate(scalar(), "dither", 200)
    assert asked == [1, 16]


def test_the_bar_moves_within_one_long_episode(monkeypatch):
    screen = Screen()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    percents = iter([0, 25, 50, 75])

    def waits_for_the_bar(observation):
        shown = rf" {next(percents)}%.*\[red\]"
        wait_until(lambda: re.search(shown, screen.getvalue()))
        return 0.0

    assert ccgym.evaluate(scalar(), {"[red]": waits_for_the_bar}, 1)["[red]"].status == "ok"


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_reports_progress(jobs, cluster, gate):
    def held_up(observation):
        time.sleep(0 if gate.exists() else 0.1)
        return 0.0

    experiment = prepare(scalar(steps=1000), held_up, 1, 0)
    with closing(workers.Workers(jobs, cluster)) as crew:
        crew.start(2)
        future = crew.pool.submit(pack(experiment.specs[0], experiment), range(1), False)
        wait_until(crew.pool.running)
        assert not future.done()
        gate.touch()
        assert future.result()[0].episodes == range(1)


@pytest.mark.slow
def test_a_worker_reports_progress_within_a_chunk(tmp_path):
    assert_reports_progress(2, None, tmp_path / "gate")


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_single_process_numbers(tmp_path, wrapper):
    distributed = pytest.importorskip("distributed")
    controllers = {"wrapper": wrapper + ":doomed=true", "backoff": "backoff"}
    own = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **own) as cluster:
        results = ccgym.evaluate(scalar(), controllers, 300, cluster=cluster.scheduler_address)
        assert (tmp_path / "died").exists()
        assert_reports_progress(None, cluster.scheduler_address, tmp_path / "gate")
    assert_same(results, ccgym.evaluate(scalar(), controllers, 300, jobs=1))


def test_a_cluster_that_is_not_there_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("ccgym.evaluation.running.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ccgym.InputError, match=f"cannot reach a Dask scheduler at {address}"):
            ccgym.evaluate(scalar(), "dither", cluster=address)


@pytest.mark.slow
def test_a_built_in_method_gives_the_same_bits_in_workers_also_through_fallbacks():
    scenario = ccgym.load_scenario("spring-mass").replace(x0=[0, 0, 0, 30, 0, 0, 0, 0], steps=10)
    alone = ccgym.evaluate(scenario, ["lqg", "separation"], 24, jobs=1)
    assert alone["separation"].fell_back.any()
    assert_same(alone, ccgym.evaluate(scenario, ["lqg", "separation"], 24, jobs=2))


class Agent:
    """Shaped like an off-policy agent of Stable-Baselines3."""

    def __init__(self):
        self.policy = 0.25
        self.replay_buffer = np.ones(1_000_000)

    def predict(self, observation):
        return -self.policy * observation, None


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_agent_is_sent_without_its_replay_buffer_and_keeps_it(wrapped):
    agent = Agent()
    experiment = prepare(scalar(), (lambda x: agent.predict(x)[0]) if wrapped else agent, 1, 0)
    payload = pack(experiment.specs[0], experiment)
    spec, scenario, *_ = unpack(payload)
    assert len(payload) < 100_000 and agent.replay_buffer.size == 1_000_000
    assert spec.build(scenario).act(np.array([2.0])) == -0.5


@pytest.mark.slow
def test_workers_keep_accelerate_to_one_thread():
    results = ccgym.evaluate(scalar(), {"env": lambda x: float(os.environ["VECLIB_MAXIMUM_THREADS"])}, 2, jobs=2)
    assert (results["env"].inputs == 1).all()


def test_on_windows_a_worker_waits_on_its_parent_s_handle(monkeypatch):
    kernel = Mock(**{"OpenProcess.return_value": 77})
    with monkeypatch.context() as patch:
        patch.setattr("ctypes.WinDLL", lambda name: kernel, raising=False)
        patch.setattr(sys, "platform", "win32")
        local._wait_for_end_of(1234)
    assert kernel.OpenProcess.call_args.args[2] == 1234 and kernel.WaitForSingleObject.call_args.args[0].value == 77
