"""The table of docs/replay.md: how often a replay's interval holds the long-run risk, on seeded logs.

python tests/benchmarks/replays.py [LOGS]
"""

import sys
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from dependent_episodes import coverage, daily, drifting, estimate, independent, seasonal, spells

KINDS = {f"Correlation {correlation}": partial(drifting, correlation) for correlation in (0, 0.5, 0.8, 0.95)}
KINDS |= {"Spells of 5 episodes": partial(spells, 5), "Seasons of a year of 365": partial(seasonal, 365)}
RISKS, POSITIONS = (0.05, 0.2), (1, 24)


def least_coverage(kind, logs, episodes, **method):
    cases = product(RISKS, POSITIONS)
    return min(coverage(kind(risk, (logs, episodes, positions)), risk, **method) for risk, positions in cases)


def main(logs="1000"):
    print(
        "| Episodes | 30 | 100 | 365 | 365 dated days | 365, taken as independent | 20% is `broken` in 365 dated days |"
    )
    print("|---|---:|---:|---:|---:|---:|---:|")
    for name, kind in KINDS.items():
        shares = [least_coverage(kind, int(logs), episodes) for episodes in (30, 100, 365)]
        shares.append(least_coverage(kind, int(logs), 365, worth=daily))
        shares.append(least_coverage(kind, int(logs), 365, worth=independent))
        shares.append(np.mean([estimate(log, daily)["verdict"] == "broken" for log in kind(0.2, (int(logs), 365, 24))]))
        print(f"| {name} | " + " | ".join(f"{share:.0%}" for share in shares) + " |")


if __name__ == "__main__":
    main(*sys.argv[1:])
