import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

import ccgym
from ccgym.evaluation.store.fingerprint import fingerprint
from harness_kit import Backoff, assert_same, numbers, own_registry, scalar, write_plugin  # noqa: F401

CONTROLLERS = ["backoff", "dither"]


def run(out=None, **changes):
    return ccgym.evaluate(**{"scenario": "scalar", "controllers": CONTROLLERS, "episodes": 30} | changes, out=out)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.name != ".lock"}


@pytest.mark.slow
def test_stored_saved_and_loaded_results_are_the_same(tmp_path):
    kept, stored = run(), run(tmp_path / "out")
    kept.save(tmp_path / "saved")
    stored.save(tmp_path / "out")
    ccgym.load_results(tmp_path / "out").save(tmp_path / "copy")
    for name in ("out", "saved", "copy"):
        assert_same(kept, ccgym.load_results(tmp_path / name))
    loaded = ccgym.load_results(tmp_path / "saved")
    assert loaded.summary() == kept.summary()
    np.testing.assert_array_equal(loaded["dither"].first("states", 5), kept["dither"].states[:5])


def test_infinities_a_plant_and_a_cost_function_are_stored_as_strict_json(tmp_path):
    import cvxpy as cp

    box = {"type": "box", "x_max": 0, "x_min": -np.inf}
    plant = scalar(replan_every=2, constraints=[box], cost={"function": lambda x, u: cp.norm1(u)})
    with pytest.warns(UserWarning, match="the plant's"):
        results = run(tmp_path, plant=plant, episodes=3)
    json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    loaded = ccgym.load_results(tmp_path)
    assert_same(results, loaded)
    assert loaded.plant.to_dict()["constraints"] == plant.to_dict()["constraints"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"episodes": 31}, "episodes"),
        ({"scenario": scalar(**{"noise.std": 2})}, "scenario.noise.std"),
        ({"controllers": ["backoff"]}, "controllers"),
        ({"controllers": {"backoff": "backoff:extra=1", "dither": "dither"}}, "options.extra"),
        ({"controllers": {"backoff": lambda x: 0.0, "dither": "dither"}}, "Python code"),
    ],
)
def test_a_different_run_leaves_the_folder_alone(tmp_path, changes, difference):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ccgym.InputError, match=f"different run.*{difference}"):
        run(tmp_path, **changes)
    with pytest.raises(ccgym.InputError, match="different run"):
        run(**changes).save(tmp_path)
    assert contents(tmp_path) == before


def test_folders_that_are_not_free_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    for out, message in [(tmp_path, "other files"), (tmp_path / "thesis.tex", "cannot use")]:
        with pytest.raises(ccgym.InputError, match=message):
            run(out)
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.tex"]
    with FileLock(tmp_path / "busy" / ".lock"), pytest.raises(ccgym.InputError, match="another process"):
        run(tmp_path / "busy")


def test_ctrl_c_loses_one_chunk_at_most(tmp_path, monkeypatch):
    class Interrupted(Backoff):
        def reset_batch(self, seeds):
            if len(seeds) > 8 and "INTERRUPT" in os.environ:
                raise KeyboardInterrupt

    monkeypatch.setenv("INTERRUPT", "1")
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, controllers=Interrupted)
    begun = {file: file.stat().st_mtime_ns for file in tmp_path.glob("chunks/*")}
    with pytest.raises(ccgym.InputError, match="not finished"):
        ccgym.load_results(tmp_path)
    monkeypatch.delenv("INTERRUPT")
    with monkeypatch.context() as patch, pytest.raises(ccgym.InputError, match=r"numpy .* \(now 99\)"):
        patch.setattr("ccgym.evaluation.store.record.versions", lambda: {"numpy": "99"})
        run(tmp_path, controllers=Interrupted)
    assert_same(run(tmp_path, controllers=Interrupted), run(controllers=Interrupted))
    assert begun and all(file.stat().st_mtime_ns == time for file, time in begun.items())


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs kill -9")
@pytest.mark.slow
def test_the_same_command_resumes_after_kill_9(tmp_path):
    body = """
    import os
    class Doomed(ccgym.Controller):
        steps = 0
        def act(self, observation):
            self.steps += 1
            if self.steps == 300 and "DOOMED" in os.environ:
                os.kill(os.getpid(), 9)
            return -0.1 * observation[4:7]
    """
    plugin = write_plugin(tmp_path / "doomed.py", body, doomed="Doomed")
    command = [sys.executable, "-m", "ccgym", "compare", "spring-mass", "-c", "doomed", "--json"]
    command += ["--plugin", plugin, "--episodes", "40", "--jobs", "1", "--out", tmp_path / "out"]
    assert subprocess.run(command, env=os.environ | {"DOOMED": "1"}).returncode == -signal.SIGKILL
    assert list(tmp_path.glob("out/chunks/*.npz"))
    resumed = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    ccgym.register(plugin)
    assert numbers(resumed) == numbers(ccgym.evaluate("spring-mass", "doomed", 40).summary())


def flip_a_state(file):
    data = bytearray(file.read_bytes())
    data[data.index(b"states.npy") + 200] ^= 1
    file.write_bytes(data)


def plant_a_pickle(file):
    with np.load(file) as arrays:
        kept = dict(arrays)
    np.savez(file, **kept | {"costs": np.array([print], dtype=object)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        flip_a_state,
        plant_a_pickle,
        Path.unlink,
        lambda file: file.write_bytes(file.read_bytes()[:500]),
        lambda file: shutil.copy(file.with_name("00-000000001.npz"), file),
    ],
)
@pytest.mark.filterwarnings("ignore:.*run again")
def test_a_damaged_chunk_is_named_and_then_mended(tmp_path, spoil):
    run(tmp_path)
    spoil(tmp_path / "chunks" / "01-000000001.npz")
    with pytest.raises(ccgym.InputError, match=r"01-000000001\.npz"):
        ccgym.load_results(tmp_path)
    run(tmp_path)
    assert_same(run(), ccgym.load_results(tmp_path))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{", "", "is damaged"),
        ('"seed": 0', '"seed": 1', "is damaged"),
        ('"status"', '"state"', "is damaged"),
        ('"format": 3', '"format": 4', "upgrade"),
    ],
)
def test_a_damaged_or_newer_record_is_named(tmp_path, old, new, message):
    run(tmp_path)
    file = tmp_path / "run.json"
    file.write_text(file.read_text().replace(old, new, 1))
    with pytest.raises(ccgym.InputError, match=rf"run\.json.*{message}"):
        ccgym.load_results(tmp_path)


def test_a_run_stored_in_format_1_still_opens():
    """The folder is never to be written again: it stands for the runs on users' disks."""
    results = ccgym.load_results(Path(__file__).parents[1] / "format-1")
    dither, refusing = results.summary()["controllers"]
    states, inputs = results["dither"].states, results["dither"].inputs
    assert states.shape == (6, 5, 1) and refusing["status"] == "unsupported"
    assert dither["cost"]["mean"] == pytest.approx(((states**2).sum() + (inputs**2).sum()) / 6)
    assert dither["constraints"][0]["rate"] == (states[:, 1:] > 0).mean(axis=0).max()
    assert dither["fallback_steps"] == (states[:, :-1] > 1).sum() > 0


def test_a_fingerprint_follows_code_closures_globals_and_attributes():
    def policy(source="lambda x: gain * x", **names):
        return eval(source, {"gain": np.ones(2000)} | names)

    def closure(gain):
        return lambda x: gain * x

    other_gain = np.ones(2000)
    other_gain[1000] = 2
    distinct = [policy(), policy("lambda x: gain + x"), policy(gain=other_gain), closure(1), closure(2)]
    distinct += [Backoff(scalar(), sigmas=1), Backoff(scalar(), sigmas=2), Backoff]
    assert len(set(map(fingerprint, distinct))) == len(distinct)
    assert fingerprint(policy(unread=1)) == fingerprint(policy())
    assert fingerprint(Backoff(scalar())) == fingerprint(Backoff(scalar()))


def test_saving_into_its_own_damaged_folder_loses_no_more(tmp_path):
    results = run(tmp_path)
    min(tmp_path.glob("chunks/00-*")).unlink()
    left = contents(tmp_path).keys()
    with pytest.raises(ccgym.InputError, match="cannot read"):
        results.save(tmp_path)
    assert contents(tmp_path).keys() == left


@pytest.mark.slow
def test_saving_replaces_chunks_that_end_elsewhere(tmp_path, monkeypatch):
    kept = run()
    monkeypatch.setattr("ccgym.evaluation.running.chunking.CHUNK_FLOATS", 1)
    run(tmp_path)
    min(tmp_path.glob("chunks/00-*")).unlink()
    kept.save(tmp_path)
    assert_same(kept, ccgym.load_results(tmp_path))


@pytest.mark.filterwarnings("ignore:Loading raised")
def test_a_finished_controller_keeps_its_results_when_it_can_no_longer_be_built(tmp_path):
    weights = tmp_path / "weights"
    weights.write_text("2")

    class Loading(Backoff):
        def __init__(self, scenario):
            super().__init__(scenario, sigmas=float(weights.read_text()))

    first = run(tmp_path / "run", controllers=Loading)
    weights.unlink()
    assert_same(first, run(tmp_path / "run", controllers=Loading))
    assert_same(first, ccgym.load_results(tmp_path / "run"))
    min(tmp_path.glob("run/chunks/*")).unlink()
    assert run(tmp_path / "run", controllers=Loading)["Loading"].status == "error"


@pytest.mark.parametrize(("name", "episodes", "message"), [("state", 2, "mean 'states'"), ("states", -1, "at least 0")])
def test_a_wrong_request_for_trajectories_is_not_blamed_on_the_folder(tmp_path, name, episodes, message):
    with pytest.raises(ccgym.InputError, match=message):
        run(tmp_path)["backoff"].first(name, episodes)


@pytest.mark.filterwarnings("ignore:.*(no locks|flock)")
def test_a_run_is_stored_and_resumed_where_there_is_no_flock(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    assert_same(run(tmp_path), run(tmp_path))


def test_a_filelock_that_refuses_such_a_file_system_gives_a_warning(tmp_path, monkeypatch):
    def acquire(self, timeout):
        raise NotImplementedError("FileSystem does not appear to support flock")

    monkeypatch.setattr(FileLock, "acquire", acquire)
    with pytest.warns(UserWarning, match="has no locks"):
        assert_same(run(tmp_path), ccgym.load_results(tmp_path))
