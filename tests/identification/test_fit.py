"""`ccgym fit` on seeded logs of known plants."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from scipy import signal

import ccgym
import known_plants as known
from ccgym.identification.plant import names_in, residuals, sensor_of
from ccgym.identification.record import record_of, steps_fitted_on
from ccgym.model.parsing.files.logs import read_log
from harness_kit import run_cli, strict_json

pytestmark = pytest.mark.slow
OVEN = {"inputs": "power", "outputs": "temperature"}


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "room.toml").write_text(known.ROOM, encoding="utf-8")
    return lambda columns, name="log.csv": known.write_log(tmp_path / name, columns)


def tank_with(equation=None, **changes):
    system = known.TANK["system"] | ({"equations": {"level": equation}} if equation else {})
    return known.TANK | {"system": system} | changes


def is_near(estimate, truth):
    return abs(estimate.value - truth) < 3 * estimate.std < 0.3 * abs(truth)


def says(found, text):
    return any(text in note for note in found.notes)


def test_a_log_alone_gives_the_order_the_dead_time_and_the_plant(log):
    found = ccgym.fit(log(known.oven(0, 2000)), **OVEN)
    assert (found.order, found.delay) == (2, [4]) and len(found.notes) == 1
    assert np.sort(np.linalg.eigvals(found.scenario.system.A)) == pytest.approx([0.6, 0.9], abs=0.02)
    assert is_near(found.gains["temperature"]["power"], known.OVEN_GAIN)
    assert found.scenario.measurement.covariance[0, 0] == pytest.approx(0.01, rel=0.25)
    assert 0.87 < found.holdout["temperature"].coverage < 0.93

    # The scenario rests at its references, and the plants that it draws have the gain's uncertainty.
    scenario, draw = found.scenario, found.scenario.parameters.per_episode
    system, (u_ref,), (y_ref,) = scenario.system, scenario.cost.u_ref, scenario.cost.y_ref
    assert system.A @ scenario.x0 + system.B @ u_ref + system.offset[0] == pytest.approx(scenario.x0, abs=1e-5)
    assert scenario.outputs.of(scenario.x0, u_ref) == pytest.approx(y_ref)
    assert y_ref == pytest.approx(450 + known.OVEN_GAIN * (u_ref - 2500), abs=0.15)
    A, B, *_ = system.equations.matrices(draw.values(np.random.default_rng(0).standard_normal((4000, draw.width))))
    gains = scenario.outputs.C @ np.linalg.solve(np.eye(2) - A, B)
    assert gains.std() == pytest.approx(found.gains["temperature"]["power"].std, rel=0.05)


def test_two_inputs_and_two_outputs_with_gaps(log):
    rng, rows = np.random.default_rng(3), 1500
    u = np.column_stack([known.switching(rng, rows, 3), 1e4 * known.switching(rng, rows, 5)])
    late = np.column_stack([np.roll(u[:, 0], 3), u[:, 1], rng.standard_normal(rows)])
    A, B = np.array([[0.8, 0.1], [-0.1, 0.7]]), np.array([[1, 2e-5, 0.05], [0.3, -1e-4, 0.02]])
    y = signal.dlsim((A, B, np.eye(2), np.zeros((2, 3)), 1), late)[1] + 0.05 * rng.standard_normal((rows, 2))
    y[rng.random(y.shape) < 0.1] = y[300:360] = u[300:360] = np.nan
    columns = {"Flow 1 (l/s)": u[:, 0], "x1": u[:, 1], "a": y[:, 0], "b": y[:, 1]}
    found = ccgym.fit(log(columns), inputs=["Flow 1", "x1"], outputs=["a", "b"])
    assert (found.order, found.delay, found.scenario.system.inputs) == (2, [3, 0], ("Flow_1", "x1"))
    for gains, truths in zip(found.gains.values(), np.linalg.solve(np.eye(2) - A, B)):
        assert all(map(is_near, gains.values(), truths))


def test_a_long_dead_time_is_not_taken_for_a_state(log):
    rng = np.random.default_rng(0)
    u = known.switching(rng, 600, 7)
    y = signal.lfilter([0] * 41 + [0.1], [1, -0.9], u) + 0.03 * rng.standard_normal(600)
    found = ccgym.fit(log({"u": np.where(np.arange(600) // 50 == 4, np.nan, u), "y": y}), inputs="u", outputs="y")
    assert (found.order, found.delay) == (1, [40]) and is_near(found.gains["y"]["u"], 1)


def test_guesses_may_be_a_hundred_times_too_small(log):
    guesses = {name: {"guess": truth / 100, "min": 0} for name, truth in known.ROOM_TRUTH.items()}
    found = ccgym.fit(log(known.room(0)), model=tomllib.loads(known.ROOM) | {"parameters": guesses})
    assert all(is_near(found.parameters[name], truth) for name, truth in known.ROOM_TRUTH.items())


def test_a_model_may_have_dotted_keys_in_any_case(log, tmp_path):
    system = (
        'System.inputs = ["pump"]\nSystem.disturbances = ["rain"]\nSystem.equations.level = "0.9 * level + gain * pump"'
    )
    (tmp_path / "tank.toml").write_text(
        f"horizon = 3\nX0 = 9\n{system}\n[parameters.gain]\nguess = 1\n[cost]\nQ = 1\nR = 1"
    )
    found = ccgym.fit(log(known.tank(0) | {"rain": np.arange(200) % 2}), model="tank.toml")
    assert is_near(found.parameters["gain"], 0.2) and abs(found.scenario.x0[0]) < 0.3
    assert found.scenario.system.forecast.tolist() == [[0.5]]


def test_a_model_gets_its_parameters_start_noise_and_forecast(log):
    columns = {name: column[7:] for name, column in known.room(0, 3000, missing=0.1).items()}
    found = ccgym.fit(log(columns), model="room.toml", out="fits/room")
    assert all(is_near(found.parameters[name], truth) for name, truth in known.ROOM_TRUTH.items())
    assert found.scenario.x0[1] == pytest.approx(columns["room"][0], abs=0.3)
    keys = tomllib.loads(found.text)
    assert keys["noise"]["intensity"] == pytest.approx({"wall": 0.01, "air": 0.02}, rel=0.4)
    assert keys["measurement"]["std"]["room"] == pytest.approx(0.05, rel=0.3)
    assert "# K/kW" in found.text and set(found.scenario.parameters.uncertain) == set(known.ROOM_TRUTH)
    assert ccgym.load_scenario("fits/room.toml").to_dict() == found.scenario.to_dict()

    # The log starts at 03:30, and the period at midnight.
    daily = ccgym.fit(log(columns), model=tomllib.loads(known.ROOM) | {"period": 48}).scenario
    assert daily.system.forecast[:, 0] == pytest.approx(8 - 4 * np.cos(np.arange(48) * np.pi / 24), abs=0.55)
    assert daily.noise.forecast_error.correlation == pytest.approx([0.8], abs=0.04)


def test_the_truth_is_within_two_std_in_most_fits(log):
    fits = [ccgym.fit(log(known.tank(seed)), model=known.TANK, holdout=0).parameters for seed in range(40)]
    errors = np.array(
        [[(own[name].value - true) / own[name].std for name, true in known.TANK_TRUTH.items()] for own in fits]
    )
    assert np.mean(np.abs(errors) <= 2) >= 0.88 and 0.75 < errors.std() < 1.3


@pytest.mark.parametrize(
    "kind",
    [
        {"model": "room.toml"},
        {"inputs": "heat", "disturbances": "outdoor", "outputs": "room", "dt": 20, "time_unit": "minute", "order": 2},
    ],
)
def test_nothing_is_learned_from_the_part_held_out(log, kind):
    columns = known.room(1, 300)
    first = ccgym.fit(log(columns), holdout="2024-01-05 04:00", **kind)
    for name in ("heat", "outdoor", "room"):
        columns[name][200:] = 3 * columns[name][200:] + 50
    second = ccgym.fit(log(columns), holdout="2024-01-05 04:00", **kind)
    assert first.text == second.text
    assert says(second, "disagrees with the model of room") and not says(first, "disagrees with the model of room")


def test_the_figures_are_those_of_their_definitions(log):
    columns = known.tank(0, 400)
    model = tank_with("0.9 * level + 0.2 * pump", parameters={}, noise={"std": 0.1}, measurement={"C": 1, "std": 0})
    found = ccgym.fit(log(columns), model=model, holdout=0.25).holdout["level"]
    y, pushed = columns["level"][300:], 0.2 * columns["pump"][299:-1]
    predicted = 0.9 * columns["level"][299:-1] + pushed
    simulated = signal.lfilter([1], [1, -0.9], pushed, zi=[0.9 * columns["level"][299]])[0]
    fits = [100 * (1 - np.linalg.norm(y - own) / np.linalg.norm(y - y.mean())) for own in (simulated, predicted)]
    assert found == pytest.approx([*fits, np.mean(np.abs(y - predicted) <= 0.16449)])


def test_given_noise_the_time_and_an_outputs_parameter_are_used(log):
    rng, rows = np.random.default_rng(4), 600
    pump, noise = known.switching(rng, rows, 5), signal.lfilter([0.03], [1, -0.8], rng.standard_normal(rows))
    level = signal.lfilter([0, 1], [1, -0.9], 0.2 * pump + 0.3 * np.sin(np.arange(rows) / 5) + noise)
    model = tank_with(
        "keep * level + 0.2 * pump + wave * sin(t / 5)",
        parameters={"keep": {"guess": 0.5}, "wave": {"guess": 0}, "scale": {"guess": 1}},
        outputs={"equations": {"volts": "scale * level"}},
        noise={"std": 0.05, "correlation": 0.8},
    )
    found = ccgym.fit(log({"pump": pump, "volts": 3 * level + 0.02 * rng.standard_normal(rows)}), model=model)
    assert all(map(is_near, found.parameters.values(), [0.9, 0.3, 3]))
    assert found.scenario.noise.correlation == 0.8 and "scale" in found.scenario.parameters.uncertain
    assert not says(found, "correlated") and not says(found, "disagrees")


def test_schedules_that_the_log_lacks_are_those_of_its_rows(log):
    rng, rows = np.random.default_rng(0), 300
    pump, rain = known.switching(rng, rows, 5), np.tile([0, 1, 3, 0.5], rows // 4)
    level = signal.lfilter([0, 1], [1, -0.9], 0.2 * pump + 0.1 * rain) + 0.02 * rng.standard_normal(rows)
    file = log({"time": known.stamps(rows), "pump": pump, "level": level})

    def fitted(forecast, **keys):
        model = tank_with("keep * level + 0.2 * pump + gain * rain", **keys)
        model["system"] |= {"dt": 0.5, "disturbances": ["rain"], "forecast": {"rain": forecast}}
        Path("tank.toml").write_text(tomlkit.dumps(model))
        return ccgym.fit(file, model="tank.toml")

    log({"rain": rain[:4]}, "cycle.csv")
    log({"time": known.stamps(rows + 3, "2023-12-31T22:30"), "rain": [9, 9, 9, *rain]}, "dated.csv")
    for found in (fitted({"file": "cycle.csv", "period": True}), fitted("dated.csv", start="2024-01-01")):
        assert is_near(found.parameters["gain"], 0.1) and found.holdout["level"].simulation_fit > 85
    with pytest.raises(ccgym.InputError, match=r"start: .* to align system.forecast with the log"):
        fitted("dated.csv")
    for forecast, keys in (("cycle.csv", {}), ("dated.csv", {"start": "2024-01-02"})):
        with pytest.raises(ccgym.InputError, match="a row for each of the log's 300 steps"):
            fitted(forecast, **keys)


def test_it_says_what_the_log_cannot_show(log):
    columns = known.tank(0) | {"idle": np.full(200, 0.1), "other": np.random.default_rng(9).random(200)}
    parameters = known.TANK["parameters"] | {"valve": {"guess": 2}}
    found = ccgym.fit(log(columns), model=tank_with("keep * level + gain * valve * pump", parameters=parameters))
    assert says(found, "gain, valve cannot be told") and found.parameters["gain"].std is None
    assert is_near(found.parameters["keep"], 0.9)
    found = ccgym.fit(log(columns), inputs=["pump", "idle", "other"], outputs="level")
    assert says(found, "idle never moved in") and says(found, "other never moved enough") and not says(found, "pump")
    assert found.gains["level"]["idle"] == (0, None) and is_near(found.gains["level"]["pump"], 2)
    columns["level"][50] += 5
    assert says(ccgym.fit(log(columns), model=known.TANK), "most at step 50")
    columns["level"] += 3 * columns["pump"]
    assert says(ccgym.fit(log(columns), inputs="pump", outputs="level", order=1), "moves with pump within a step")
    bounded = known.TANK["parameters"] | {"keep": {"guess": 0.5, "max": 0.6}}
    found = ccgym.fit(log(known.tank(0)), model=tank_with(parameters=bounded))
    assert says(found, "keep ended at its bound, 0.6")


def test_a_log_of_disturbances_alone_gives_their_forecast(log, tmp_path):
    (tmp_path / "price.csv").write_text("price\n" + "1\n2\n" * 24)
    model = re.sub(r"{ guess = ([\d.]+), min = 0 }", r"\1", known.ROOM) + 'u_price = "price.csv:price"\n'
    (tmp_path / "room.toml").write_text("period = 48\n" + model)
    columns = known.room(0, 480)
    found = ccgym.fit(
        log({name: columns[name] for name in ("time", "outdoor")}), model="room.toml", holdout=0.5, out="a/b.toml"
    )
    assert found.scenario.system.forecast[:, 0] == pytest.approx(columns["outdoor"][:240].reshape(5, 48).mean(axis=0))
    assert found.holdout == {} and found.summary()["forecast_holdout"]["outdoor"]["prediction_fit"] > 50
    assert ccgym.load_scenario("a/b.toml").cost.u_price[:2, 0].tolist() == [1, 2]


def test_residuals_turn_the_logs_inputs_into_its_readings(log):
    columns = known.oven(0, 3000)
    scenario = ccgym.fit(log(columns), **OVEN, order=2).scenario
    assert (
        steps_fitted_on(scenario, read_log(log({n: np.append(c, 1) for n, c in columns.items()}, "grown.csv"))) == 2100
    )
    other = read_log(log(columns := known.oven(1)))
    assert steps_fitted_on(scenario, other) == 0
    sensor, system = sensor_of(scenario, other), scenario.system
    found = residuals(scenario, sensor, record_of(other, names_in(scenario, sensor), None), 0)
    x = found.states[4]
    for t in range(4, 600):
        assert sensor.C @ x + sensor.offset + found.sensor[t] == pytest.approx(columns["temperature"][t], abs=1e-8)
        x = system.A @ x + system.B[:, 0] * columns["power"][t - 4] + system.offset[0] + found.process[t]
    assert found.standardised.std() == pytest.approx(1, abs=0.1)


def test_the_command_writes_a_scenario_that_runs_and_a_page(log, tmp_path, capsys):
    columns = known.oven(0)
    file = log({"P": columns["power"], "<b>$T": columns["temperature"]}, "oven & co.csv")
    flags = ["--inputs", "power", "--outputs", "temperature", "--column", "power=P", "--column", "temperature=<b>$T"]
    code, stdout, _ = run_cli(capsys, "fit", file, *flags, "--out", "oven.toml", "--json")
    found = strict_json(stdout)
    assert code == 0 and (found["order"], found["delay"]) == (2, [4])
    assert set(found["holdout"]["temperature"]) == {"simulation_fit", "prediction_fit", "coverage"}
    assert all(set(each) == {"value", "std"} for each in found["parameters"].values())
    page = (tmp_path / found["page"]).read_text(encoding="utf-8")
    assert "oven &amp; co.csv" in page and f"{found['holdout']['temperature']['simulation_fit']:.1f}%" in page

    assert "no effect" not in "".join(run_cli(capsys, "check", "oven.toml")[1:])
    text = (tmp_path / "oven.toml").read_text(encoding="utf-8")
    (tmp_path / "oven.toml").write_text(re.sub(r"^# (\[\[|\w+ = )", r"\1", text, flags=re.MULTILINE))
    assert run_cli(capsys, "check", "oven.toml", "-c", "lqg")[0] == 0
    limits = ccgym.load_scenario("oven.toml").to_dict()["constraints"]
    assert limits[0]["y_max"]["temperature"] == pytest.approx(columns["temperature"][:420].max())
    code, stdout, _ = run_cli(capsys, "fit", file, *flags, "--order", "1")
    assert code == 0 and "1 state" in stdout and "held out" in stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "expected a model, or the names"),
        ({"model": known.TANK, "order": 2}, "either a model.*or order"),
        ({"model": tank_with("keep * log(1 - level) + gain * pump")}, "no likelihood: .*domain"),
        ({"model": tank_with("keep * level * sin(t) + gain * pump")}, "change with time"),
        ({"model": tank_with(outputs={"equations": {"idle": "level"}, "delay": 2})}, "no dead time on them"),
        ({"model": "room.toml"}, "no column named 'room'"),
        ({"model": "room.toml", "out": "room.toml"}, "another file"),
        ({"model": known.TANK, "columns": {"pomp": "pump"}}, "did you mean 'pump'"),
        ({"model": known.TANK, "holdout": 30}, "holdout: expected a share"),
        ({"model": known.TANK, "holdout": "2024-01-01"}, "holdout: expected a log with dates"),
        ({"model": known.TANK, "holdout": 0.95}, "at least 20 values of pump"),
        ({"inputs": "pump", "outputs": "levl"}, "did you mean 'level'"),
        ({"inputs": "pump", "outputs": "Pump"}, "of its own"),
        (
            {"model": tank_with(system={"inputs": ["pump", "PUMP"], "equations": {"level": "keep * pump + PUMP"}})},
            "'pump' for both pump and PUMP",
        ),
        ({"inputs": "pump", "outputs": "level", "time_unit": "week"}, "time_unit: unknown unit"),
        ({"inputs": "pump", "outputs": "idle"}, "idle to move"),
        ({"inputs": "pump", "outputs": "level", "order": 0}, "order: expected"),
    ],
)
def test_bad_input_is_refused_by_its_cause(log, options, message):
    with pytest.raises(ccgym.InputError, match=message):
        ccgym.fit(log(known.tank(0) | {"idle": np.full(200, 0.1)}), **options)
