import numpy as np
import pytest

import ccgym
from ccgym import plots
from ccgym.evaluation.statistics.seeding import controller_seeds
from harness_kit import Backoff, assert_same, own_registry, run_cli, scalar, strict_json  # noqa: F401

THREE = {"bold": "backoff:risk=0.5", "exact": "backoff", "near": "backoff:risk=0.07"}


def decided(**options):
    return ccgym.evaluate("scalar", THREE, **{"until_decided": True, "estimator": "count", "jobs": 1} | options)


@pytest.mark.slow
def test_each_controller_stops_at_its_own_finding(tmp_path):
    results = decided()
    bold, exact, near = entries = results.summary()["controllers"]
    found = [(entry["constraints"][0]["verdict"], entry["constraints"][0]["at_limit"]) for entry in entries]
    assert found == [("broken", False), ("undecided", True), ("held", False)]
    assert bold["episodes"] == 100 < near["episodes"] <= exact["episodes"] == results.episodes < 100_000
    assert results["near"].states.shape[0] == near["episodes"]
    assert near["cost_difference"]["mean"] == pytest.approx(
        np.mean(results["near"].costs[:100] - results["bold"].costs)
    )
    page = plots.write_report(results, tmp_path).read_text(encoding="utf-8")
    assert "exact is at the limit; bold broke it." in page
    assert "episodes=100000, seed=0, estimator='count', until_decided=True" in results.command
    assert decided(estimator=None)["exact"].episodes < exact["episodes"] / 4


@pytest.mark.slow
def test_the_stopping_point_depends_on_neither_workers_nor_resuming_nor_a_cap_beyond_it(tmp_path):
    whole = decided()
    assert_same(decided(jobs=2, out=tmp_path / "run"), whole)
    assert_same(decided(episodes=20_000), whole)
    for chunk in sorted(tmp_path.glob("run/chunks/*"))[::3]:
        chunk.unlink()
    assert_same(decided(out=tmp_path / "run"), whole)
    whole.save(tmp_path / "saved")
    assert_same(ccgym.load_results(tmp_path / "saved"), whole)
    with pytest.raises(ccgym.InputError, match="its estimator is 'count', not 'conditional'"):
        decided(out=tmp_path / "run", estimator=None)


def test_at_the_cap_it_says_how_many_episodes_would_tell(capsys):
    arguments = ["compare", "scalar", "-c", "backoff", "--until-decided", "--episodes", 250, "--estimator", "count"]
    (entry,) = strict_json(run_cli(capsys, *arguments, "--json")[1])["controllers"]
    needed = entry["constraints"][0]["episodes_needed"]
    assert entry["episodes"] == 250 < needed
    assert f"About {needed:,} episodes should settle the verdict" in run_cli(capsys, *arguments)[1]


def test_a_sweep_stops_at_each_point():
    found = ccgym.sweep("scalar", "backoff", "controller.risk", [0.5, 0.1], until_decided=True)
    assert [point.episodes for point in found.results] == [100, 200]
    assert "at its limit" in plots.table(found)


def test_the_command_repeats_the_flags():
    results = ccgym.evaluate("corner", "lqg", until_decided=True, estimator="count")
    assert results.command.endswith("--estimator count --until-decided --episodes 100000 --seed 0")


@pytest.mark.slow
def test_calibration_stops_its_trials_early_and_comes_closer_than_counting():
    sharp, counting = (ccgym.calibrate(scalar(), Backoff, estimator=name) for name in (None, "count"))
    assert counting.value < 0.09 < sharp.value < 0.1
    ran = [{trial["episodes"] for trial in found.trials if trial["controller"]} for found in (sharp, counting)]
    assert min(ran[0]) == 100 and ran[1] == {1000, 4000}
    assert sharp.results.episodes == 4000


@pytest.mark.parametrize(
    ("options", "message"), [({"estimator": "counts"}, "did you mean 'count'"), ({"rare": "yes"}, "True or False")]
)
def test_a_wrong_choice_is_named(options, message):
    with pytest.raises(ccgym.InputError, match=message):
        ccgym.evaluate("scalar", "backoff", **options)


def test_a_divergence_after_the_baseline_stopped_leaves_no_cost_difference():
    (unlucky,) = controller_seeds(0, range(150, 151))

    class Late(Backoff):
        def reset_batch(self, seeds):
            self.is_lost = np.array(seeds)[:, None] == unlucky

        def act_batch(self, observations):
            return np.where(self.is_lost, 1e200, self.input)

    results = ccgym.evaluate(scalar(), ["backoff:sigmas=4", Late], until_decided=True, estimator="count", jobs=1)
    baseline, late = results.summary()["controllers"]
    assert (baseline["episodes"], late["diverged"]) == (100, 1)
    assert late["cost_difference"] == {"mean": None, "low": None, "high": None}
    assert "| diverged | - |" in plots.table(results)
