import io

import pytest
from rich.cells import cell_len

import ccgym
from ccgym import plots
from ccgym.report.numbers import percent, percent_range, with_margin, with_schedules
from ccgym.report.table import comparison_table, sweep_table
from ccgym.report.terminal import Terminal
from harness_kit import Screen, own_registry, run_cli, scalar  # noqa: F401


def printed(table, file=None):
    file = file or io.StringIO()
    Terminal(file).table(table)
    return file.getvalue()


def cells(section):
    return {column.header: column.cells for column in section.columns}


@pytest.mark.parametrize(
    ("mean", "margin", "text"),
    [
        (2.38469, 0.0123, "2.385 ± 0.012"),
        (12345.6, 321.0, "12346 ± 321"),
        (2.5e12, 3e10, "(2.500 ± 0.030)e12"),
        (2.5e-9, 3e-10, "(2.50 ± 0.30)e-9"),
        (1e-5, 0.2, "0.00 ± 0.20"),
        (7.25, 1e-15, "7.25"),
        (0.0, 0.0, "0"),
    ],
)
def test_a_mean_has_the_digits_that_its_margin_supports(mean, margin, text):
    assert with_margin({"mean": mean, "high": mean + margin}) == text


def test_rounding_hides_no_violation_and_contradicts_no_verdict():
    assert percent(2.18e-10) == "2.18e-8%"
    assert [percent(share) for share in (0, 1e-6, 0.07, 0.99999, 1)] == [
        "0%",
        "0.0001%",
        "7%",
        "99.9%",
        "100%",
    ]
    assert percent_range(0.09999, 0.10001) == "9.99 to 10.1%"


def test_the_cells_are_the_summary_s_figures():
    summary = ccgym.evaluate(scalar(), ["backoff:sigmas=0", "backoff:sigmas=9"], 100).summary()
    table = comparison_table(summary)
    costs, risk = map(cells, table.sections)
    loose = summary["controllers"][0]
    assert float(costs["cost"][0].split()[0]) == pytest.approx(loose["cost"]["mean"], abs=0.005)
    assert costs["vs backoff:sigmas=0"][1].startswith("+6")
    assert risk["measured"] == [f"{loose['constraints'][0]['rate']:.1%}", "0%"]
    assert (risk["verdict"], risk["allowed"]) == (["broken", "held"], ["10%", "10%"])
    assert risk["95% interval"][1] == "0 to 3.63%" and risk["promise"] == ["risk", "risk"]


@pytest.mark.filterwarnings("ignore:.*raised")
def test_a_crowded_table_fits_80_columns_and_cuts_no_number():
    own = {"type": "box", "u_min": -2, "risk": 0.001, "name": "actuator"}
    scenario = scalar(constraints=[{"type": "box", "x_max": 0}, own], cost={"Q": 1e9})
    controllers = {"a-long-name:" * 5: "dither", "制御器" * 9: "backoff", "failing": lambda x: 1 / 0}
    table = comparison_table(ccgym.evaluate(scenario, controllers, 50).summary())
    text = printed(table)
    assert len(table.sections) == 3 and "Risk (actuator)" in text and "ZeroDivisionError" in text
    assert max(map(cell_len, text.splitlines())) <= 80 and "\x1b" not in text and " \n" not in text
    assert all(cell in text for section in table.sections for column in section.columns for cell in column.cells)


def test_names_stay_text_on_a_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    names = {"[red]x[/]": "dither", ":smile:\x1b[2J\n\u202e": "backoff"}
    table = comparison_table(ccgym.evaluate(scalar(name="[/bold]\x07"), names, 5).summary())
    text = printed(table, Screen())
    assert all(name in text for name in ("[red]x[/]", r":smile:\x1b[2J\n\u202e", r"[/bold]\x07"))
    assert not any(control in text for control in ("\x1b[2J", "\x07", "\u202e"))


def test_a_difference_of_solver_tolerance_is_shown_as_none():
    specs = ["separation", "separation:solver=conic", "cvar"]
    summary = ccgym.evaluate(ccgym.load_scenario("corner").replace(steps=2), specs, episodes=5).summary()
    _, same, other = cells(comparison_table(summary).sections[0])["vs separation"]
    assert same == "0" and other.startswith("+")


def test_a_sweep_whose_baseline_diverges_at_one_point():
    sweep = ccgym.sweep(
        scalar(steps=40), ["backoff", ("deadbeat", lambda x: -1e9 * x)], "system.A", [0, 1e9], episodes=2
    )
    differences = cells(sweep_table(sweep.summary()).sections[0])["vs backoff"]
    assert differences == ["-"] * 4


def test_a_difference_has_no_digits_below_the_solvers_tolerance():
    summary = ccgym.evaluate(scalar(), ["backoff", "backoff:sigmas=2"], 5).summary()
    summary["controllers"][1]["cost_difference"] = {"mean": 1.9783487, "low": 1.9783443, "high": 1.9783531}
    assert cells(comparison_table(summary).sections[0])["vs backoff"] == ["-", "+1.9783"]


def test_a_baseline_of_constant_cost_is_not_paired_with():
    controllers = {"idle": "backoff:sigmas=0", "dither": "dither"}
    results = ccgym.evaluate(scalar(cost={"Q": 0, "R": 1}), controllers, 20)
    table = comparison_table(results.summary())
    assert results.summary()["baseline"] == "idle" and "vs idle" not in cells(table.sections[0])
    assert "idle costs the same in every episode" in table.legend[0].text
    assert plots.cost_against_risk(results).axes[0].get_ylabel() == "cost per episode"
    certain = ccgym.evaluate(scalar(cost={"Q": 0, "R": 1}), ["backoff:sigmas=0", "backoff:sigmas=1"], 20)
    assert cells(comparison_table(certain.summary()).sections[0])["vs backoff:sigmas=0"] == ["-", "+4"]


def test_the_episodes_that_a_small_risk_takes_are_said_once():
    controllers = {"safe": "backoff:sigmas=9", "close": "backoff:risk=0.0005"}
    advice, of_close = comparison_table(ccgym.evaluate(scalar(risk=0.001), controllers, 200).summary()).notes
    assert "3,688 plain episodes" in advice and of_close.startswith("close: About ")


def test_episodes_that_would_tell_of_one_budget_only_are_said_to():
    boxes = [{"type": "box", "x_max": 0, "name": "top"}, {"type": "box", "u_min": -9, "risk": 1e-9}]
    summary = ccgym.evaluate(scalar(constraints=boxes), "backoff:sigmas=9", 20).summary()
    assert "should settle the verdict for top, if" in comparison_table(summary).notes[-1]


def test_the_terminal_has_only_the_legend_that_the_run_needs_and_files_have_all():
    plain = ccgym.evaluate(scalar(), ["backoff:sigmas=0", "backoff:sigmas=9"], 50)
    assert printed(comparison_table(plain.summary())).split("\n\n")[-1].count("\n") == 1
    assert all(words in plots.table(plain) for words in ("Fallback steps", "At its limit", "Mean excess", "promise is"))
    eventful = printed(comparison_table(ccgym.evaluate(scalar(), ["backoff", "dither"], 400).summary()))
    assert "Fallback steps found" in eventful and "At its limit:" in eventful and "Mean excess is" not in eventful


def test_a_moving_bound_is_shown_as_a_schedule_and_keeps_its_label(capsys):
    assert "room >= schedule (18 to 22)" in run_cli(capsys, "check", "house", "-c", "lqg")[1]
    assert "room >= 18 to 22" in run_cli(capsys, "check", "house", "-c", "lqg", "--json")[1]
    assert with_schedules("x <= -1e-05 to 2.5. From 3 to 4") == "x <= schedule (-1e-05 to 2.5). From 3 to 4"
