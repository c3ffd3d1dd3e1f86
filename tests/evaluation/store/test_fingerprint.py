import sys

import pytest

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


ANNOTATED = """
import dataclasses, typing, ccgym

@dataclasses.dataclass
class Settings:
    gain: float = 1.0

class Pair(typing.NamedTuple):
    first: int

class Annotated(ccgym.Controller):
    gain: float = 2.0

class Nesting(ccgym.Controller):
    def act(self, observation):
        class Local:
            gain: float = 3.0
        return Local.gain * observation
"""


def fingerprints(source):
    names = {"__name__": "__main__"}
    exec(compile(source, "plugin.py", "exec"), names)
    return [fingerprint(names[name]) for name in ("Settings", "Pair", "Annotated", "Nesting")]


@pytest.mark.parametrize("lines", [1, 300])
def test_comments_change_no_fingerprint_though_newer_pythons_record_where_a_class_begins(lines):
    assert fingerprints("# a comment\n" * lines + ANNOTATED) == fingerprints(ANNOTATED)


def test_a_value_in_any_of_those_classes_does():
    changed = ANNOTATED.replace(".0", ".5").replace("first: int", "first: int = 1")
    assert not set(fingerprints(changed)) & set(fingerprints(ANNOTATED))


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="bytecode differs between Python's versions")
def test_fingerprints_under_python_3_11_are_those_of_earlier_releases():
    assert fingerprints(ANNOTATED)[2:] == ["b7318cf70139c470", "43d48989aa5c9596"]
