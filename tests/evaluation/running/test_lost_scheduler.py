import json
import subprocess
import sys
import time

import pytest

import ccgym
from harness_kit import assert_same, own_registry, run_cli, write_plugin  # noqa: F401

SLOW = """
import pathlib, time
class Slow(ccgym.Controller):
    def act(self, observation):
        time.sleep(0 if pathlib.Path("hurry").exists() else 0.02)
        return -0.1 * observation
"""
# A scheduler and its worker in one process, on this machine alone.
CLUSTER = """
import distributed, json, time
local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **local)
print(json.dumps(cluster.scheduler_address), flush=True)
input()
cluster.close()
"""


@pytest.mark.parametrize("killed", [True, False])
@pytest.mark.slow
def test_losing_the_scheduler_is_one_line_and_the_run_resumes(tmp_path, monkeypatch, capsys, killed):
    pytest.importorskip("distributed")
    monkeypatch.chdir(tmp_path)
    write_plugin(tmp_path / "slow.py", SLOW, slow="Slow")
    words = ["compare", "corner", "--set", "steps=5", "-c", "slow", "--plugin", "slow.py", "--episodes", "1000"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", CLUSTER], **pipes) as cluster:
        address = json.loads(cluster.stdout.readline())
        command = [sys.executable, "-m", "ccgym", *words, "--out", "run", "--cluster", address]
        with subprocess.Popen(command, stderr=subprocess.PIPE, **pipes) as run:
            try:
                while not any(tmp_path.glob("run/chunks/*.npz")):
                    assert run.poll() is None
                    time.sleep(0.05)
                if killed:
                    cluster.kill()
                else:
                    print(file=cluster.stdin, flush=True)
                out, err = run.communicate(timeout=120)
            finally:
                run.kill()
                cluster.kill()
    said = f"error: lost the Dask scheduler at {address}; finished episodes are in run, and the same command resumes\n"
    assert (run.returncode, out, err) == (1, "", said)
    (tmp_path / "hurry").touch()
    for folder in ("run", "fresh"):
        assert run_cli(capsys, *words, "--out", folder, "--jobs", 1)[0] == 0
    assert_same(ccgym.load_results("run"), ccgym.load_results("fresh"))
