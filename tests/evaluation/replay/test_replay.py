"""Replays of logs that are made here, against loops that are worked out by hand."""

import shlex
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.signal import lfilter

import ccgym
from ccgym import plots
from harness_kit import assert_same, own_registry, run_cli, strict_json  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:The true plant", "ignore:.* is built already")

FORECAST = [1.0, 2.0, 3.0, 4.0]


def write_log(path, start="2024-01-01", hours=6, **columns):
    lines = ["time," + ",".join(columns)]
    for row, values in enumerate(zip(*columns.values())):
        cells = ["" if np.isnan(value) else repr(float(value)) for value in values]
        lines.append(",".join([str(datetime.fromisoformat(start) + timedelta(hours=hours * row)), *cells]))
    path.write_text("\n".join(lines) + "\n")
    return path


def tank(**changes):
    """A day has four steps. The level keeps half of itself, and gets the pump's flow and the rain."""
    keys = {
        "name": "tank",
        "horizon": 2,
        "steps": 4,
        "period": 4,
        "x0": [10],
        "risk": 0.2,
        "risk_per": "step",
        "system": {
            "dt": 6,
            "inputs": ["pump"],
            "disturbances": ["rain"],
            "equations": {"level": "level / 2 + pump + rain"},
            "forecast": {"rain": FORECAST},
        },
        "noise": {"through": "E", "std": 1, "mean": 0.5},
        "cost": {"Q": 1, "R": 1, "terminal": 100},
        "constraints": [{"type": "box", "x_max": 7}],
    }
    return ccgym.Scenario(**keys).replace(**changes)


def rain(days, seed=0):
    return np.tile(FORECAST, days) + np.random.default_rng(seed).standard_normal(4 * days)


def levels(inflow, start=10.0):
    return lfilter([1], [1, -0.5], np.concatenate([[start], inflow]))


def idle(observation):
    return np.zeros(1)


class Playback(ccgym.Controller):
    def __init__(self, scenario, inputs=(0.0,)):
        super().__init__(scenario)
        self.inputs, self.seen, self.resets = inputs, [], 0

    def reset(self, seed=None):
        self.resets += 1

    def act(self, observation):
        self.seen.append(observation)
        return np.array([self.inputs[(len(self.seen) - 1) % len(self.inputs)]])


def replayed(scenario, log, controller=idle, **keywords):
    results = ccgym.evaluate(scenario, {"it": controller}, replay=log, jobs=1, **keywords)
    assert results["it"].status == "ok", results["it"].reason
    return results


def whole(results):
    states = results["it"].states
    return np.concatenate([states[:, :-1].reshape(-1, states.shape[2]), states[-1:, -1]]).squeeze()


def test_the_log_replaces_the_forecast_and_its_error_in_one_unbroken_loop(tmp_path):
    inflow = rain(30)
    controller = Playback(tank())
    results = replayed(tank(), write_log(tmp_path / "log.csv", rain=[*inflow, 1, 1]), controller)
    x = levels(inflow)
    np.testing.assert_allclose(whole(results), x)
    assert controller.resets == 1 and results.episodes == 30
    np.testing.assert_allclose(np.ravel(controller.seen), x[:-1])
    np.testing.assert_allclose(results["it"].costs, (x[:-1] ** 2).reshape(30, 4).sum(axis=1))  # no terminal cost
    (entry,) = results.summary()["controllers"]
    assert entry["constraints"][0]["rate"] == pytest.approx((x[1:] > 7).reshape(30, 4).mean(axis=0).max())
    assert not entry["closed_loop"] and "approximate" in " ".join(results.notes)
    assert "disagrees" not in " ".join(results.notes)


@pytest.mark.parametrize(
    ("first_row", "start", "skipped"),
    [
        ("2024-01-01 12:00", None, 2),
        ("2024-01-01 12:00", "2024-01-03", 6),
        ("2024-01-01 18:00", "2023-05-01", 1),
        ("2024-01-01 00:00", "2024-01-02 06:00", 5),
    ],
)
def test_it_starts_at_start_or_where_the_period_does(tmp_path, first_row, start, skipped):
    inflow = rain(6)
    results = replayed(tank(start=start), write_log(tmp_path / "log.csv", first_row, rain=inflow), episodes=3)
    np.testing.assert_allclose(whole(results), levels(inflow[skipped:][:12]))
    assert results.summary()["replay"]["start"] == str(datetime.fromisoformat(first_row) + timedelta(hours=6 * skipped))


def test_a_start_that_is_set_leaves_the_schedules_their_time_of_day(tmp_path):
    inflow = rain(6)
    log = write_log(tmp_path / "log.csv", "2024-01-01 18:00", rain=inflow)
    found = ccgym.sweep(tank(), {"it": idle}, "start", ["2024-01-02 06:00", "2024-01-03"], 3, replay=log, jobs=1)
    for results in found.results:
        assert results.summary()["replay"]["start"] == "2024-01-03 00:00:00"
        np.testing.assert_allclose(whole(results), levels(inflow[5:17]))


def test_files_meet_the_log_at_their_own_times_and_what_repeats_goes_on(tmp_path):
    prices = write_log(tmp_path / "prices.csv", "2023-12-30", price=np.arange(100.0))
    daily = {"file": str(write_log(tmp_path / "day.csv", level=[1, 2, 3, 4])), "column": "level", "period": True}
    system = {"forecast": None, "equations": {"level": "t + pump + rain"}}
    cost = {"Q": 0, "R": 0, "u_price": f"{prices}:price"}
    log = write_log(tmp_path / "log.csv", "2024-01-01 06:00", rain=np.zeros(40))
    results = replayed(tank(period=None, system=system, cost=cost), log, lambda level: np.ones(1))
    np.testing.assert_allclose(results["it"].costs, np.arange(9, 49).reshape(10, 4).sum(axis=1))
    np.testing.assert_allclose(whole(results)[1:], 6 * np.arange(40) + 1)
    results = replayed(
        tank(period=None, system=system, cost=cost | {"u_price": daily}), log, Playback(tank(), [1, 0, 0, 0])
    )
    np.testing.assert_allclose(results["it"].costs, [2] * 10)


def test_limits_and_prices_follow_the_clock_and_the_last_input_across_episodes(tmp_path):
    price, bound = np.arange(1.0, 13), np.repeat([100.0, 0.0, 100.0], [5, 4, 4])
    limits = [{"type": "box", "x_max": bound}, {"type": "rate", "name": "rate", "du_max": 1.5, "risk": 0.1}]
    scenario = tank(period=None, system={"forecast": None}, cost={"Q": 0, "R": 0, "u_price": price}, constraints=limits)
    inputs = np.repeat([1.0, 2.0, 4.0], 4)
    results = replayed(scenario, write_log(tmp_path / "log.csv", rain=np.ones(12)), Playback(scenario, inputs))
    np.testing.assert_allclose(results["it"].costs, (price * inputs).reshape(3, 4).sum(axis=1))
    rates = dict(zip((limit.label for limit in scenario.limits), results["it"].row_rates.T.tolist()))
    level, rising = list(rates.values())[:2]
    assert level == pytest.approx([1 / 3] * 4) and rising == pytest.approx([1 / 3, 0, 0, 0])


def test_a_switch_that_is_due_is_not_clipped_at_an_episodes_start(tmp_path):
    scenario = tank(actuator={"levels": {"pump": [0, 1]}, "min_run": 3})
    commands = Playback(scenario, np.repeat([1.0, 0.0], 3))
    results = replayed(scenario, write_log(tmp_path / "log.csv", rain=np.zeros(12)), commands)
    assert not any("could not deliver" in note for note in results["it"].notes)


def test_the_actuator_holds_its_levels_across_episodes(tmp_path):
    scenario = tank(actuator={"levels": {"pump": [0, 1]}, "min_run": 3}, cost={"Q": 0})
    results = replayed(scenario, write_log(tmp_path / "log.csv", rain=np.zeros(12)), Playback(scenario, [0.9, 0.2]))
    applied = np.repeat([1, 0, 1, 0], 3)
    np.testing.assert_allclose(whole(results), levels(applied))
    np.testing.assert_allclose(results["it"].costs, applied.reshape(3, 4).sum(axis=1))


@pytest.mark.parametrize("has_readings", [False, True])
def test_readings_drop_out(tmp_path, has_readings):
    scenario = tank(measurement={"C": 1, "std": 0.1, "dropout": 0.7})
    more = {"pump": np.zeros(400), "level": levels(rain(100))[:-1]} if has_readings else {}
    replayed(scenario, write_log(tmp_path / "log.csv", rain=rain(100), **more), controller := Playback(scenario))
    assert np.isnan(controller.seen).mean() == pytest.approx(0.7, abs=0.07)


@pytest.mark.filterwarnings("ignore:.*no promise")
def test_a_nonlinear_output_is_read_at_its_parameter_s_value_and_gives_no_residuals(tmp_path):
    keys = {"parameters": {"gain": {"value": 2, "std": 1}}, "measurement": {"std": 0}, "cost": {"x_ref": 1}}
    scenario = tank(outputs={"equations": {"flow": "gain * level^2"}}, **keys)
    log = write_log(tmp_path / "log.csv", rain=rain(3), pump=np.zeros(12), flow=np.ones(12))
    results = replayed(scenario, log, controller := Playback(scenario))
    np.testing.assert_allclose(np.ravel(controller.seen), 2 * levels(rain(3))[:-1] ** 2)
    assert results.summary()["replay"]["residuals"] == []
    with pytest.raises(ccgym.InputError, match="none that read rain"):
        replayed(tank(outputs={"equations": {"net": "level - rain"}}, noise={"through": None}), log)


def test_what_the_log_lacks_is_drawn(tmp_path):
    equations = {"level": "pump + rain + leak"}
    system = {"disturbances": ["rain", "leak"], "equations": equations, "forecast": {"rain": FORECAST, "leak": -5}}
    log = write_log(tmp_path / "log.csv", rain=(inflow := rain(200)))
    through = tank(system=system, noise={"mean": None, "std": [9, 2]})
    apart = through.replace(noise={"through": None, "std": 1.2}, forecast_error={"std": [9, 1.6]})
    for scenario in (through, apart):
        rest = whole(replayed(scenario, log))[1:] - inflow
        assert rest.mean() == pytest.approx(-5, abs=0.2) and rest.std() == pytest.approx(2, rel=0.08)


@pytest.mark.parametrize("equation", ["level / 2 + pump + rain", "level / 2 + pump + rain^2 / 5"])
def test_residuals_of_logged_states_replace_the_noise_and_parameters_are_not_drawn(tmp_path, equation):
    rng = np.random.default_rng(1)
    inflow, pump, noise = rain(21), rng.normal(size=84), 2 + rng.normal(size=84)
    effect = inflow**2 / 5 if "^" in equation else inflow
    log = write_log(tmp_path / "log.csv", rain=inflow, pump=pump, level=levels(effect + pump + noise, 50)[:-1])
    equations = {"level": equation.replace("pump", "gain * pump")}
    scenario = tank(system={"equations": equations}, parameters={"gain": {"value": 1, "std": 0.5}})
    scenario = scenario.replace(noise={"through": None, "mean": None})
    results = replayed(scenario, log, lambda level: np.ones(1))
    np.testing.assert_allclose(whole(results), levels(effect + 1 + noise)[:81], atol=1e-6)
    assert "disagrees with the scenario on the one-step prediction errors of level" in " ".join(results.notes)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 2])
def test_under_the_log_s_own_inputs_a_sensor_gives_the_log_s_readings(tmp_path, delay):
    """The state starts elsewhere than the log's, which must die out and not be taken for noise."""
    scenario = ccgym.Scenario(
        horizon=4,
        steps=10,
        x0=[300, 300],
        system={"dt": 6, "delay": delay, "inputs": ["heat"], "equations": {"a": "b / 2 + 150", "b": "b / 3 + heat"}},
        outputs={"equations": {"reading": "a - 273"}},
        noise={"std": 0.2},
        measurement={"std": 0.1},
        cost={"Q": 1, "R": 1},
    )
    heat = 200 + np.random.default_rng(0).normal(size=401)
    source = Playback(scenario, heat)
    ccgym.evaluate(scenario.replace(steps=401, x0=[350, 400]), [source], episodes=1, jobs=1)
    log = write_log(tmp_path / "log.csv", Heater=heat, reading=np.ravel(source.seen))
    again = Playback(scenario, heat)
    results = replayed(scenario, log, again, columns={"heat": "Heater"})
    np.testing.assert_allclose(again.seen[30:], source.seen[30:400], atol=1e-9)
    assert again.seen[0] == pytest.approx(27, abs=0.5)
    assert "disagrees" not in " ".join(results.notes)


def test_short_gaps_are_filled_and_episodes_in_long_ones_are_not_judged(tmp_path):
    inflow = np.tile(FORECAST, 12) + 1
    inflow[[5, *range(13, 23)]] = np.nan
    results = replayed(tank(steps=12), write_log(tmp_path / "log.csv", rain=inflow))
    x = levels(np.tile(FORECAST, 12) + 1 - np.isin(np.arange(48), range(13, 23)))
    np.testing.assert_allclose(results["it"].states[:, :-1, 0], x[:-1].reshape(4, 12)[[0, 2, 3]])
    assert "lack a value: 1." in " ".join(results.notes)


def test_a_lasting_error_widens_the_intervals_and_is_reported(tmp_path):
    error = np.repeat(lfilter([0.6], [1, -0.95], np.random.default_rng(0).standard_normal(200)), 4)
    shuffled = np.random.default_rng(0).permutation(error.reshape(-1, 4)).ravel()
    scenario = tank(noise={"mean": None, "std": 0.5}, **{"system.equations.level": "pump + rain + 3"})
    runs = [
        replayed(scenario, write_log(tmp_path / "log.csv", rain=np.tile(FORECAST, 200) + each))
        for each in (error, shuffled)
    ]
    lasting, brief = (run.summary()["controllers"][0] for run in runs)
    assert lasting["constraints"][0]["rate"] == pytest.approx(brief["constraints"][0]["rate"])
    for wide, narrow in ((lasting["cost"], brief["cost"]), (lasting["constraints"][0], brief["constraints"][0])):
        assert wide["high"] - wide["low"] > 2 * (narrow["high"] - narrow["low"])
    assert "disagrees with the scenario on the forecast errors of rain" in " ".join(runs[1].notes)


def test_a_loop_that_diverges_stays_lost(tmp_path):
    results = replayed(
        tank(**{"system.equations.level": "1e20 * level + pump + rain"}), write_log(tmp_path / "log.csv", rain=rain(4))
    )
    assert np.isnan(results["it"].costs).tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({}, {"rare": True}, "either replay or rare"),
        ({}, {"until_decided": True}, "either replay or until_decided"),
        ({}, {"bound": True}, "either replay or bound"),
        ({}, {"estimator": "conditional"}, "either replay or the conditional"),
        ({}, {"controllers": ["separation:span=episode"]}, "either replay or span=episode"),
        ({}, {"columns": {"rian": "rain"}}, "nothing named 'rian'.*rain"),
        ({}, {"columns": {"rain": "snow"}}, "no column named 'snow'"),
        ({}, {"columns": ["rain"]}, "expected a dict"),
        ({}, {"replay": None, "columns": {"rain": "rain"}}, "give replay too"),
        ({}, {"replay": np.zeros(3)}, "path of a log"),
        ({"steps": 40}, {}, "an episode's 40 steps .* found 12"),
        ({"start": "2025-01-01"}, {}, "start: expected a time within"),
        ({"steps": 3, "constraints.0.x_max": [7, 7, np.inf, 7]}, {}, "applies at other steps"),
        ({"steps": 3, "constraints.0.stages": [1]}, {}, "multiple of 2"),
        (
            {"system": {"disturbances": ["snow"], "equations": {"level": "pump + snow"}, "forecast": None}},
            {},
            "no column for snow, pump, level",
        ),
    ],
)
def test_what_cannot_be_replayed_is_refused(tmp_path, changes, keywords, message):
    log = write_log(tmp_path / "log.csv", rain=rain(3))
    with pytest.raises(ccgym.InputError, match=message):
        ccgym.evaluate(tank(**changes), **{"controllers": [idle], "replay": log} | keywords)


def test_a_sweep_reads_the_log_anew_at_each_point(tmp_path):
    log = write_log(tmp_path / "log.csv", rain=rain(6))
    found = ccgym.sweep(tank(), {"it": idle}, "steps", [4, 8], replay=log, jobs=1)
    assert [run.episodes for run in found.results] == [6, 3]
    np.testing.assert_array_equal(*map(whole, found.results))


@pytest.mark.slow
@pytest.mark.parametrize(("later", "status"), [(0.0, "confirmed"), (3.0, "unconfirmed")])
def test_a_calibration_searches_on_the_first_part_and_confirms_on_the_rest(tmp_path, later, status):
    inflow = np.random.default_rng(0).standard_normal(2000) + np.repeat([0, later], [800, 1200])
    scenario = tank(**{"system.equations.level": "pump + rain", "constraints.0.x_max": 0})
    found = ccgym.calibrate(
        scenario, "backoff", "sigmas", (3.0, 0.1), replay=write_log(tmp_path / "log.csv", rain=inflow)
    )
    assert found.status == status
    for trial in found.trials:
        part = inflow[:800] if trial["stage"] == "search" else inflow[800:]
        assert trial["episodes"] == len(part) / 4
        rate = (part > trial["value"]).reshape(-1, 4).mean(axis=0).max()
        assert trial["controller"]["constraints"][0]["rate"] == pytest.approx(rate)
    assert "approximate" in " ".join(found.summary()["notes"])


@pytest.mark.slow
def test_a_stored_replay_repeats_opens_without_its_log_and_knows_another(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.toml").write_text(
        'horizon = 2\nsteps = 4\nx0 = 0\nrisk = 0.2\n[system]\ndt = 6\ninputs = ["pump"]\ndisturbances = ["rain"]\n'
        '[system.equations]\nlevel = "level + pump + rain"\n[noise]\nstd = 1\n[cost]\nQ = 1\nR = 1\n'
        '[[constraints]]\ntype = "box"\nx_max = 6\n'
    )
    log = write_log(tmp_path / "my log.csv", mm=rain(30))
    words = ["compare", "tank.toml", "-c", "lqg", "--replay", log.name, "--column", "rain=mm", "--episodes", 20]
    status, stdout, stderr = run_cli(capsys, *words, "--out", "run", "--json")
    assert status == 0, stderr
    stored = ccgym.load_results("run")
    assert stored.summary() == strict_json(stdout) and stored.episodes == 20
    assert run_cli(capsys, *shlex.split(stored.command)[1:], "--out", "again", "--jobs", 2)[0] == 0
    assert_same(stored, ccgym.load_results("again"))
    write_log(log, mm=rain(30, seed=1))
    status, _, stderr = run_cli(capsys, *words, "--out", "run")
    assert status == 2 and "in the log that it replays" in stderr
    log.unlink()
    page = plots.write_report("run", "page").read_text(encoding="utf-8")
    assert "20 episodes replayed from my log.csv, whose intervals are approximate" in page


@pytest.mark.slow
def test_it_says_if_the_log_was_fitted_on(tmp_path):
    log = write_log(tmp_path / "log.csv", rain=rain(100))
    model = tmp_path / "model.toml"
    model.write_text(
        'horizon = 2\nsteps = 4\nperiod = 4\nx0 = 0\n[system]\ndt = 6\ninputs = ["pump"]\ndisturbances = ["rain"]\n'
        '[system.equations]\nlevel = "level / 2 + pump + rain"\n[cost]\nQ = 1\nR = 1\n'
    )
    fitted = ccgym.fit(log, model=model, holdout="2024-01-31").scenario
    results = replayed(fitted, log)
    assert results.summary()["replay"]["fitted_episodes"] == 30
    assert "fitted on this log, on 30 of these 100 episodes" in " ".join(results.notes)
    other = write_log(tmp_path / "other.csv", rain=rain(100, seed=1))
    for run in (replayed(fitted.replace(start="2024-01-31"), log), replayed(fitted, other)):
        assert "fitted on" not in " ".join(run.notes)
