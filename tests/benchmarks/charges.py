"""The time of a plan of `separation` with each kind of charge, over that of the same plan with none."""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import ccgym
from bills import CHARGES, site

TIMES = range(0, 96, 12)
KINDS = {"none": [], **{kind: [kind] for kind in CHARGES}, "all": list(CHARGES)}


def milliseconds(controller):
    started = time.process_time()
    for t in TIMES:
        assert controller.plan(controller.scenario.x0, t).status == "optimal"
    return 1e3 * (time.process_time() - started) / len(TIMES)


if __name__ == "__main__":
    for horizon in (96, 1000):
        for std in (0, 0.05):
            scenarios = [site(kinds, horizon, noise={"std": std}) for kinds in KINDS.values()]
            controllers = [ccgym.make_controller("separation", scenario) for scenario in scenarios]
            none, *others = np.median([list(map(milliseconds, controllers)) for _ in range(6)][1:], axis=0)
            ratios = ", ".join(f"{kind} {ms / none:.1f}" for kind, ms in zip(list(KINDS)[1:], others))
            print(f"horizon {horizon}, std {std}: {none:.1f} ms with none; {ratios}", flush=True)
