import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import ccgym
from ccgym.cli.options import changes, key_and_values
from harness_kit import numbers, own_registry, run_cli, strict_json, write_plugin  # noqa: F401

FAR = "x0=[0,0,0,30,0,0,0,0]"
CHATTY = """
print("loading")
class Chatty(ccgym.Controller):
    "Says a lot."
    def __init__(self, scenario, gain=0.0):
        super().__init__(scenario)
        self.gain = gain
    def act(self, observation):
        print("acting")
        return -self.gain * observation[4:7]
class Failing(ccgym.Controller):
    def act(self, observation):
        raise RuntimeError("boom")
    def plan(self, x):
        raise RuntimeError("boom")
"""


@pytest.fixture(autouse=True)
def chatty(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_plugin(tmp_path / "chatty.py", CHATTY, chatty="Chatty", failing="Failing")


def run(capsys, line):
    return run_cli(capsys, *shlex.split(line))


def test_json_is_the_summary_and_stdout_has_nothing_else(capsys):
    code, out, err = run(
        capsys,
        "compare spring-mass -c chatty:gain=0.1 --plugin chatty.py --episodes 5 --set steps=10 --json",
    )
    scenario = ccgym.load_scenario("spring-mass").replace(steps=10)
    assert code == 0 and "acting" in err
    assert numbers(strict_json(out)) == numbers(ccgym.evaluate(scenario, "chatty:gain=0.1", 5).summary())


@pytest.mark.slow
def test_the_default_is_the_paper_s_six_for_200_episodes(capsys):
    summary = strict_json(run(capsys, "compare spring-mass-paper --json")[1])
    verdicts = {entry["name"]: entry["constraints"][0]["verdict"] for entry in summary["controllers"]}
    assert list(verdicts) == ["lqg", "separation", "ellipsoidal", "exponential", "lmi", "icc"]
    assert (summary["episodes"], summary["baseline"]) == (200, "lqg")
    assert (verdicts["lqg"], verdicts["separation"]) == ("broken", "held")


def test_a_failing_controller_gives_exit_1_and_the_others_results(capsys):
    Path("unsound.py").write_text("def f(:")
    code, out, err = run(capsys, "compare spring-mass -c failing -c lqg --plugin unsound.py --plugin chatty.py")
    assert code == 1 and "broken" in out and "Traceback" not in err
    assert "plugin unsound.py failed to import" in err and "failing (plugin chatty.py) raised" in err


@pytest.mark.slow
def test_the_stored_command_repeats_the_run(capsys):
    line = "compare spring-mass -c chatty:gain=0.1 --plugin chatty.py --episodes 4 --seed 7 --out first"
    settings = "--set 'constraints.0.u_max=[1,inf,1]' --set 'name=my plant' --set plant.noise.std=0.2"
    assert run(capsys, f"{line} {settings} --plant spring-mass-tight")[0] == 0
    first = ccgym.load_results("first")
    again = strict_json(run(capsys, first.command.removeprefix("ccgym") + " --json")[1])
    assert numbers(again) == numbers(first.summary())
    assert (first.scenario.name, first.plant.name) == ("my plant", "spring-mass-tight")
    assert first.plant.noise.covariance[0, 0] == pytest.approx(0.04) != first.scenario.noise.covariance[0, 0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare spring-mas", "did you mean 'spring-mass'"),
        ("compare absent.toml", "absent.toml"),
        ("compare scalar -c lgq", "unknown controller"),
        ("compare scalar -c icc:bta=1", "did you mean 'beta'"),
        ("compare scalar --set horizon", "KEY=VALUE"),
        ("compare scalar --set x0=[1,", "--set x0"),
        ("compare scalar --set risk=10", "risk"),
        ("compare scalar --episodes 0", "episodes"),
        ("compare scalar --plugin absent.py", "absent.py"),
        ("compare scalar --jobs 2 --cluster tcp://127.0.0.1:0", "either"),
        ("compare scalar -c dither --out .", "other files"),
        ("plan scalar -c lqg -c icc", "one controller"),
        ("plan scalar -c separation:feedback=some", "feedback"),
        ("sweep scalar --vary risk=", "list of values"),
        ("calibrate scalar -c backoff --between 0.1", "two different numbers"),
        ("new plant.json", ".toml"),
        ("new absent/plant.toml", "cannot write"),
    ],
)
def test_bad_input_gives_one_line_and_exit_2(capsys, line, message):
    code, out, err = run(capsys, line)
    assert (code, out, len(err.splitlines())) == (2, "", 1) and message in err


def test_settings_and_values_are_read():
    assert changes(["a.b = 1", "c=row", "d=[0,1]", "e=null"]) == {
        "a.b": 1,
        "c": "row",
        "d": [0, 1],
        "e": None,
    }
    listed = {"1,2": [1, 2], "[1, 2]": [1, 2], "lqr,none": ["lqr", "none"], "[0,1],[1,0]": [[0, 1], [1, 0]]}
    listed |= {"[[0,1]]": [[0, 1]], "'a,b',c,": ["a,b", "c"]}
    assert {text: key_and_values(f"k={text}")[1] for text in listed} == listed


def test_plan_gives_the_controller_s_plan(capsys):
    scenario = ccgym.load_scenario("spring-mass")
    plan = ccgym.make_controller("separation", scenario).plan(scenario.x0)
    code, out, _ = run(capsys, "plan spring-mass -c separation --json")
    found = strict_json(out)
    assert (code, found["status"], found["cost"]) == (0, "optimal", pytest.approx(plan.cost))
    assert (found["u0"], found["d"], found["G"]) == (plan.u0.tolist(), plan.d.tolist(), plan.G.tolist())
    assert f"{plan.cost:.7g}" in run(capsys, "plan spring-mass -c separation")[1]


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        (f"spring-mass -c separation --set {FAR}", "infeasible", "d4 <= 10"),
        ("spring-mass-budget -c separation", "unsupported", "ellipsoid"),
        ("scalar -c dither", "unsupported", "makes no plans"),
        ("scalar -c failing --plugin chatty.py", "failed", "boom"),
    ],
)
def test_no_plan_is_explained_with_exit_1(capsys, line, status, said):
    code, out, _ = run(capsys, f"plan {line}")
    assert code == 1 and status in out and said in " ".join(out.split())
    found = strict_json(run(capsys, f"plan {line} --json")[1])
    assert (found["status"], found["cost"], found["G"]) == (status, None, None)


def test_new_writes_a_file_that_checks_and_never_overwrites(capsys):
    assert run(capsys, "new mine")[0] == 0
    code, out, _ = run(capsys, "check mine.toml")
    assert code == 0 and all(word in out for word in ("stabilisable", "noise std", "rows", "optimal"))
    Path("mine.toml").write_text("edited")
    assert run(capsys, "new mine.toml")[0] == 2 and Path("mine.toml").read_text() == "edited"


def test_check_plans_with_a_method_that_fits_and_says_when_none_is_feasible(capsys):
    plan = strict_json(run(capsys, "check spring-mass-budget --json")[1])["plan"]
    assert (plan["controller"], plan["status"]) == ("lmi", "optimal")
    code, out, _ = run(capsys, f"check spring-mass --set {FAR}")
    assert code == 1 and "infeasible" in out


@pytest.mark.slow
def test_list_shows_plugins_too(capsys):
    listing = strict_json(run(capsys, "list --plugin chatty.py --json")[1])
    (chatty,) = (item for item in listing["controllers"] if item["name"] == "chatty")
    assert (chatty["description"], chatty["options"], chatty["plugin"]) == (
        "Says a lot.",
        ["gain"],
        "chatty.py",
    )
    assert "spring-mass-chain (options: masses)" in run(capsys, "list")[1]


@pytest.mark.slow
def test_sweep_and_calibrate(capsys):
    code, out, _ = run(capsys, "sweep scalar -c backoff --vary controller.risk=0.01,0.4")
    rows = [line.split() for line in out.splitlines() if line.startswith("backoff") and "%" in line]
    assert code == 0 and [(row[1], row[-3]) for row in rows] == [("0.01", "held"), ("0.4", "broken")]
    found = strict_json(run(capsys, "calibrate scalar -c backoff --json")[1])
    assert found["value"] == ccgym.calibrate("scalar", "backoff").value
    assert f"risk={found['value']}, confirmed" in run(capsys, "calibrate scalar -c backoff")[1]
    code, out, _ = run(capsys, "calibrate scalar -c backoff --option sigmas --between 0.5,0")
    assert code == 1 and "No sigmas tried" in out


@pytest.mark.slow
def test_help_loads_nothing_heavy_and_an_ascii_pipe_works():
    command = [sys.executable, "-X", "importtime", "-m", "ccgym", "--help"]
    helped = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "compare" in helped.stdout and not any(name in helped.stderr for name in ("scipy", "cvxpy", "numba"))
    command = [sys.executable, "-m", "ccgym", "compare", "spring-mass", "-c", "lqg"]
    piped = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b" +- " in piped.stdout and b"\\" not in piped.stdout


@pytest.mark.parametrize(
    "line",
    [
        "compare spring-mass -c chatty --plugin chatty.py --episodes 3 --out run",
        "sweep scalar.toml -c lqg --vary risk=0.1,0.2 --episodes 3 --json --out run",
        "list",
    ],
)
@pytest.mark.slow
def test_a_pipe_without_a_reader_costs_neither_the_report_nor_the_exit_code(capsys, line):
    run(capsys, "new scalar")
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "ccgym", *line.split()], stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0 and Path("run/report.html").exists() == ("--out" in line)


NOTED = """
class Noted(ccgym.Controller):
    notes = ["The horizon ends too soon."]
    out_of_reach = [f"level <= 5 at step {k}" for k in range(12)]
    def plan(self, x):
        return ccgym.make_controller("lqg", self.scenario).plan(x)
"""


def test_plan_and_check_show_a_controller_s_notes_and_check_the_rows_out_of_reach(capsys):
    write_plugin(Path("noted.py"), NOTED, noted="Noted")
    for verb in ("plan", "check"):
        line = f"{verb} corner -c noted --plugin noted.py"
        text, found = run(capsys, line)[1], strict_json(run(capsys, f"{line} --json")[1])
        assert "Note: The horizon ends too soon." in text and found["notes"] == ["The horizon ends too soon."]
    assert len(found["out_of_reach"]) == 12 and "level <= 5 at step 0" in text and "and 2 more" in text


@pytest.mark.parametrize("steps", [7, 10])
def test_a_plan_for_the_whole_episode_lists_each_of_its_steps(capsys, steps):
    line = f"plan corner -c separation:span=episode --set horizon=5 --set steps={steps}"
    d = strict_json(run(capsys, f"{line} --json")[1])["d"]
    listed = [words[1:] for words in map(str.split, run(capsys, line)[1].splitlines()) if words and words[0].isdigit()]
    assert len(listed) == steps
    assert [float(u) for inputs in listed for u in inputs] == pytest.approx(d, abs=1e-4)


@pytest.mark.parametrize("words", ["sweep corner", "calibrate corner", "plan corner", "compare", "bound", "report"])
def test_a_missing_argument_is_named(words, capsys):
    code, _, error = run(capsys, words)
    assert code == 2 and "Missing" in error
