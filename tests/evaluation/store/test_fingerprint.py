import ccgym
from ccgym import plots
from ccgym.evaluation.store.fingerprint import fingerprint

NAMES = """ChanceController Controller InputError Plan Problem Results Rows SafetyFilter Scenario Solution Unsupported
calibrate evaluate load_results load_scenario make_controller register sweep"""
FIGURES = "cost_against_risk curves risk_by_row table trajectories violations write_report"


class Mine(ccgym.TighteningController):
    promise = "mean"


def test_a_fingerprint_is_that_of_0_1_0_wherever_the_public_names_now_live():
    used = [getattr(ccgym, name) for name in NAMES.split()] + [getattr(plots, name) for name in FIGURES.split()]
    assert fingerprint([Mine, *used]) == "1c1227dfc4ac05c6"
