"""Does `nominal` agree with HiGHS on random linear programs? Usage: prices.py [COUNT] [FIRST] [1 for charges]"""

import sys
import warnings
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from linear_programs import by_highs, by_nominal, cost_error, random_linear_program


def main(count=600, first=0, charged=False):
    tally, worst = Counter(), 0.0
    for seed in range(first, first + count):
        keys, scenario, shift = random_linear_program(seed, charged=charged)
        status, optimum, gross = by_highs(keys)
        tally[status] += 1
        if status == "failed":
            continue
        ours, cost, handed_over = by_nominal(scenario)
        error = cost_error(cost - shift, optimum, gross) if ours == status == "optimal" else 0.0
        tally["handed over"] += handed_over > 0
        if ours != status or error > 1e-5:
            tally["disagree"] += 1
            print(seed, keys["N"], status, ours, optimum, f"{error:.1e}", flush=True)
        worst = max(worst, error)
    print(f"{count} linear programs: {dict(tally)}; largest relative cost difference {worst:.1e}")
    return tally["disagree"] > 0


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(main(*map(int, sys.argv[1:])))
