import numpy as np
import pytest
from scipy import stats

import ccgym
from ccgym import plots
from ccgym.evaluation.running.rollout import Runner
from ccgym.evaluation.statistics.rare import search
from closed_forms import below, case, path_covariance, rare_cases
from harness_kit import Backoff, assert_same, own_registry, run_cli, scalar, strict_json  # noqa: F401


def searched(found, **options):
    return ccgym.evaluate(found.scenario, {"law": found.controller}, rare=True, **{"jobs": 1} | options)


def budget(results):
    return results.summary()["controllers"][0]["constraints"][0]


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(search, "_MOST_CHAINS", 100)


@pytest.mark.slow
@pytest.mark.parametrize("name", rare_cases(1e-6))
def test_a_risk_of_one_in_a_million_is_found_within_a_factor_of_two(name):
    found = budget(searched(rare_cases(1e-6)[name]))
    assert found["estimator"] == "subset" and 0.5e-6 < found["rate"] < 2e-6
    assert found["low"] < found["rate"] < found["high"] < 4e-6 and found["search"]["episodes"] <= 59_000
    assert name != "one step five times the others" or found["search"]["position"].endswith("at step 12")


@pytest.mark.slow
def test_the_likeliest_failure_is_the_least_noise_that_breaks_the_row(tmp_path):
    found = case(1e-5, steps=8, constraints=below(7.5), **{"system.A": [[0.8]]})
    results = searched(found)
    failure = results["law"].failures["constraints"]
    covariance = path_covariance(0.8, 8)[failure.step]
    assert failure.states[failure.step + 1, 0] > 7.5
    np.testing.assert_allclose(failure.states[1:, 0], 7.5 * covariance / covariance[failure.step], atol=0.6)
    assert np.array_equal(plots.likeliest_failure(results).axes[0].lines[0].get_ydata(), failure.states[:, 0])
    page = plots.write_report(results, tmp_path).read_text(encoding="utf-8")
    assert "The likeliest failure" in page and "interval is approximate" in page
    plain = ccgym.evaluate(found.scenario, {"law": found.controller})
    assert np.array_equal(results["law"].costs, plain["law"].costs)
    assert any("try --rare" in note for note in plain.notes) and not results.notes


@pytest.mark.slow
def test_workers_and_resuming_change_nothing(tmp_path, monkeypatch, brief):
    found = case(1e-4, constraints=below(3.7))
    whole = searched(found)
    assert_same(searched(found, jobs=2), whole)
    run = Runner.run
    sizes = []

    def counting(self, order, *rest):
        sizes.append(len(order if isinstance(order, range) else order.points))
        if sum(sizes) > stop:
            raise KeyboardInterrupt
        return run(self, order, *rest)

    monkeypatch.setattr(Runner, "run", counting)
    stop = 6000
    with pytest.raises(KeyboardInterrupt):
        searched(found, out=tmp_path)
    (tmp_path / "search" / "00-00001.npz").write_bytes(b"spoilt")
    sizes.clear()
    stop = budget(whole)["search"]["episodes"] - 4000
    with pytest.warns(UserWarning, match="00-00001.npz is damaged"):
        assert_same(searched(found, out=tmp_path), whole)
    assert_same(loaded := ccgym.load_results(tmp_path), whole)
    assert np.array_equal(loaded["law"].failures["constraints"].states, whole["law"].failures["constraints"].states)


def test_a_bound_beyond_the_search_s_depth_is_held(brief):
    found = budget(searched(case(1e-7, constraints=below(9))))
    assert (found["verdict"], found["search"]["position"]) == ("held", None)
    assert stats.norm.sf(9) < found["high"] < 1e-8


def test_at_the_edge_of_that_depth_the_interval_still_holds_the_risk():
    spread = path_covariance(0.6, 20)[-1, -1] ** 0.5
    found = budget(searched(case(1e-6, steps=20, constraints=below(7.1 * spread), **{"system.A": [[0.6]]})))
    assert found["low"] == 0 < found["rate"] and stats.norm.sf(7.1) < found["high"] < 1e-9


def test_a_common_failure_is_left_to_the_plain_episodes():
    found = case(0.1, constraints=below(0))
    assert_same(searched(found), ccgym.evaluate(found.scenario, {"law": found.controller}))


class Gambler(ccgym.Controller):
    def reset(self, seed=None):
        self.rng = np.random.default_rng(seed)

    def act(self, observation):
        return self.rng.normal(size=1)


def squeamish(observation):
    assert abs(observation[0]) < 5.5
    return 0.0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The true plant")
@pytest.mark.parametrize(
    ("found", "why"),
    [
        (case(1e-6, noise={"samples": [[-1], [0], [1]]}), "recorded noise"),
        (case(1e-6, steps=3, constraints=below(6))._replace(controller=Gambler), "own random draws"),
        (case(1e-6, steps=3, constraints=below(6))._replace(controller=squeamish), "raised at step"),
        (case(1e-6, constraints=[{"type": "box", "u_max": 1}]), "no episode came nearer"),
        (
            case(1e-6, constraints=below(6), **{"system.step": lambda x, u, t: u + squeamish(abs(x).max(0))}),
            "system.step",
        ),
        (case(1e-6, noise={"std": 0}), "0 random numbers"),
    ],
)
def test_what_cannot_be_searched_keeps_its_plain_figures_and_says_why(found, why):
    results = searched(found)
    assert results["law"].status == "ok" and why in results["law"].notes[0]
    assert budget(results) == budget(ccgym.evaluate(found.scenario, found.controller))


@pytest.mark.slow
def test_the_command_line_searches_and_its_command_says_so(capsys, tmp_path, brief):
    arguments = ["compare", "scalar", "--set", "risk=1e-4", "-c", "backoff:sigmas=4.5", "--rare"]
    summary = strict_json(run_cli(capsys, *arguments, "--json", "--out", tmp_path)[1])
    assert summary["controllers"][0]["constraints"][0]["verdict"] == "held"
    assert ccgym.load_results(tmp_path).summary() == summary
    assert "rare=True" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert run_cli(capsys, *arguments, "--until-decided")[0] == 2


def test_failures_in_a_partial_window_do_not_lead_the_search():
    class BoldAtTheEnd(Backoff):
        def reset_batch(self, seeds):
            self.inputs = iter([-4.5] * 4 + [-1.0])

        def act_batch(self, observations):
            return np.full((len(observations), 1), next(self.inputs))

    found = budget(ccgym.evaluate(scalar(risk_per="horizon", steps=5, risk=1e-4), BoldAtTheEnd, rare=True, jobs=1))
    assert (found["estimator"], found["verdict"]) == ("subset", "held")
    assert found["low"] < 1 - stats.norm.cdf(4.5) ** 2 < found["high"]
