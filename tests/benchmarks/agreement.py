"""Do our solvers agree with Clarabel on random problems? Usage: agreement.py [SOLVER] [COUNT] [FURTHER] [FIRST]

COUNT problems are of the kinds that trouble solvers, and FURTHER ones have shares, prices and so on.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from random_problems import both_solvers, further_problem, random_problem


def main(solver="stagewise", count=2400, further=2600, first=0):
    tally, worst = Counter(), 0.0
    for problem, many in ((random_problem, count), (further_problem, further)):
        for seed in range(first, first + many):
            case = both_solvers(seed, solver, problem)
            tally.update({case.fast.status: 1, "handed over": case.handed_over})
            if case.fast.status != case.conic.status or case.cost_difference > 1e-6:
                tally["disagree"] += 1
                print(seed, case.kind, case.spec, case.fast, case.conic, f"{case.cost_difference:.1e}", flush=True)
            worst = max(worst, case.cost_difference)
    print(f"{solver}, {count + further} problems: {dict(tally)}; largest relative cost difference {worst:.1e}")
    return tally["disagree"] > 0 or tally["handed over"] > (count + further) / 100


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(main(*sys.argv[1:2], *map(int, sys.argv[2:])))
