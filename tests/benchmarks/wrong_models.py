"""`adaptive` on plants that differ from its model: python tests/benchmarks/wrong_models.py [episodes]"""

import sys
import warnings

import numpy as np

import ccgym

PLANTS = {
    "Nothing else": {},
    "Twice the std": {"noise": {"covariance": 0.4}},
    "Half the std": {"noise": {"covariance": 0.025}},
    "A noise mean of -0.3": {"noise": {"mean": -0.3}},
    "0.7 of B": {"system": {"B": 0.7 * np.eye(2)}},
}


def main(episodes):
    warnings.simplefilter("ignore")
    design = ccgym.load_scenario("corner").replace(steps=300, risk_per="average")
    for name, changes in PLANTS.items():
        plant = design.replace(**changes)
        results = ccgym.evaluate(design, ["separation", "adaptive"], episodes, plant=plant)
        knowing = ccgym.evaluate(plant, ["separation"], episodes)["separation"]
        shares = " | ".join(f"{outcome.row_rates.mean(axis=0).max():.1%}" for outcome in results.values())
        print(f"| {name} | {shares} | {results['adaptive'].costs.mean() / knowing.costs.mean() - 1:.1%} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
