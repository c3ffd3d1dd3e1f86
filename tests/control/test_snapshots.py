"""A controller that is restored goes on as if it had never stopped."""

import json
import os
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest

import ccgym
from kiln import kiln, readings, run

SENSOR = {"C": [1, 0], "std": 0.5}
QUADRATIC = {"period": None, "cost": {"u_price": None, "R_move": None, "Q": [1, 0], "R": 1e-6, "x_ref": [899, 700]}}
STORED = Path(__file__).parent / "snapshot-format-1.json"
STORED_KEYS = {"measurement": SENSOR, "replan_every": 3, "system": {"delay": 1}}


def through_json(snapshot):
    return json.loads(json.dumps(snapshot, allow_nan=False, sort_keys=True))


def drive(controller, t, y):
    """With all that may happen to a live loop."""
    if t == 2 and type(controller).__name__ != "Tube":
        controller.update(**{"constraints.0.x_min": [[901, -np.inf], [-np.inf, -np.inf]]}, then="pattern")
        controller.update(**{"noise.std": [0.6, 0.4]})
    return controller.act(np.nan * y if t == 5 else y, applied=9000 if t in (1, 4) else None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "changes"),
    [
        ("adaptive", STORED_KEYS),
        ("separation:solver=conic", {"replan_every": 3, "noise": {"correlation": 0.5}}),
        ("separation:span=episode", {"steps": 8}),
        ("separation", {"actuator": {"levels": [[0, 8000, 16_000]], "min_run": 3}}),
        ("scenario", QUADRATIC),
        ("saturated", {"replan_every": 4}),
        ("tube", QUADRATIC),
    ],
)
def test_a_new_controller_goes_on_from_any_step(spec, changes):
    scenario = kiln(**changes)
    unbroken, snapshot = ccgym.make_controller(spec, scenario), None
    unbroken.reset(seed=2**63 - 1)
    for t, y in enumerate(readings(8, 1 if scenario.measurement else 2)):
        restored = ccgym.make_controller(spec, kiln(**changes))
        restored.restore(snapshot or through_json(unbroken.snapshot()))
        np.testing.assert_array_equal(drive(restored, t, y), drive(unbroken, t, y))
        snapshot = through_json(restored.snapshot())
        assert snapshot == through_json(unbroken.snapshot())


def test_a_snapshot_may_follow_an_update_or_nothing_at_all():
    for steps in (0, 2):
        first, second = (ccgym.make_controller("adaptive", kiln()) for _ in range(2))
        run(first, readings(steps))
        first.update(**{"constraints.0.x_min": {"gas": 903}})
        second.restore(through_json(first.snapshot()))
        assert second.act([902, 703]) == first.act([902, 703])


def test_a_stored_snapshot_of_format_1_gives_its_inputs():
    stored, controller = json.loads(STORED.read_text()), ccgym.make_controller("adaptive", kiln(**STORED_KEYS))
    controller.restore(stored["snapshot"])
    assert run(controller, stored["observations"]) == pytest.approx(np.array(stored["inputs"]), rel=1e-5)


@pytest.mark.parametrize(
    ("spec", "changes", "edit", "said"),
    [
        ("separation", {"name": "oven"}, {}, "scenario 'oven' but found one of 'kiln'"),
        ("separation", {"risk": 0.2}, {}, "'kiln' with other keys"),
        ("cvar", {}, {}, "controller CVaR but found one of Separation"),
        ("separation:feedback=none", {}, {}, "another feedback"),
        ("separation", {}, {"format": 2}, "expected format 1"),
        ("separation", {}, {"time": 5}, "changed or damaged"),
    ],
)
def test_another_snapshot_is_refused_and_nothing_is_lost(spec, changes, edit, said):
    saved = ccgym.make_controller("separation", kiln())
    saved.act([902, 703])
    controller = ccgym.make_controller(spec, kiln(**changes))
    controller.act([904, 703])
    before = controller.snapshot()
    with pytest.raises(ccgym.InputError, match=said):
        controller.restore(saved.snapshot() | edit)
    with pytest.raises(ccgym.InputError, match="expected the dict"):
        controller.restore(json.dumps(before))
    assert controller.snapshot() == before


SERVICE = """
import json, sys
from pathlib import Path
import ccgym
from kiln import kiln

controller, file = ccgym.make_controller("adaptive", kiln(replan_every=2)), Path(sys.argv[1])
if file.exists():
    controller.restore(json.loads(file.read_text()))
for line in sys.stdin:
    u = controller.act(json.loads(line))
    file.write_text(json.dumps(controller.snapshot()))
    print(float(u[0]), flush=True)
"""


@pytest.mark.slow
def test_a_service_that_is_killed_comes_back_with_the_same_inputs(tmp_path):
    seen, inputs = readings(10), []
    seen[[3, 4], [0, 1]] = np.nan
    command = [sys.executable, "-c", SERVICE, str(tmp_path / "state.json")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    for part in np.split(seen, [5]):
        with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=environment) as service:
            for y in part:
                print(json.dumps(y.tolist()), file=service.stdin, flush=True)
                inputs.append(float(service.stdout.readline()))
            service.kill()
    assert inputs == run(ccgym.make_controller("adaptive", kiln(replan_every=2)), seen)[:, 0].tolist()
