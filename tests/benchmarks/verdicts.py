"""How often the bounds on a risk are wrong, and how near the search for rare events comes, on closed forms.

python tests/benchmarks/verdicts.py bounds [RUNS]
python tests/benchmarks/verdicts.py rare [SEEDS]
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import ccgym
from ccgym.evaluation.statistics.intervals import worst_rate

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from closed_forms import common_cases, rare_cases, runs, wrong

EPISODES, CAP = 200, 800


def bounds(count=2000):
    print(f"Wrong bounds in {count:,} runs, of {EPISODES} episodes and until decided (at most {CAP}); 2.5% may be.")
    print(f"{'':28}{'risk':>7}{'low':>7}{'high':>7}{'low':>9}{'high':>7}   width over counting's: median, largest")
    for name, case in common_cases().items():
        fixed, stopped = zip(*runs(case, count, EPISODES, CAP))
        estimates = [evidence.estimate() for evidence in fixed]
        counted = [worst_rate(evidence.counts, EPISODES, case.risk) for evidence in fixed]
        widths = [(a["high"] - a["low"]) / (b["high"] - b["low"]) for a, b in zip(estimates, counted)]
        shares = "{:7.2%}{:7.2%}{:9.2%}{:7.2%}".format(*wrong(estimates, case.risk), *wrong(stopped, case.risk))
        print(f"{name:28}{case.risk:7.2%}{shares}   {np.median(widths):.2f}, {max(widths):.2f}", flush=True)


def rare(seeds=10):
    print(f"Of {seeds} seeds: within a factor of 2, and inside the interval. Estimates over the truth. Most episodes.")
    for risk in (1e-4, 1e-6, 1e-8):
        for name, case in rare_cases(risk).items():
            results = [ccgym.evaluate(case.scenario, case.controller, seed=s, rare=True, jobs=1) for s in range(seeds)]
            found = [run.summary()["controllers"][0]["constraints"][0] for run in results]
            ratios = np.array([budget["rate"] / risk for budget in found])
            near = np.count_nonzero((ratios >= 0.5) & (ratios <= 2))
            inside = sum(budget["low"] <= risk <= budget["high"] for budget in found)
            most = results[0].episodes + max(
                budget["search"]["episodes"] if budget["search"] else 0 for budget in found
            )
            print(
                f"{risk:.0e} {name:32}{near:4}{inside:4}   {ratios.min():.2f} to {ratios.max():.2f}{most:9,}",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    {"bounds": bounds, "rare": rare}[sys.argv[1]](*map(int, sys.argv[2:]))
