"""Cost and measured risk of every built-in controller: the figures of docs/controllers.md."""

import ccgym
from ccgym_controllers import ccgym_add_controllers

if __name__ == "__main__":
    names = list(ccgym_add_controllers())
    paper = ccgym.evaluate("spring-mass-paper", names, episodes=100_000, estimator="count").summary()["controllers"]
    corner = ccgym.evaluate("corner", names, episodes=400, estimator="count").summary()["controllers"]
    for one, other in zip(paper, corner):
        joint, per_step = one["constraints"][0]["rate"], max(row["rate"] for row in other["constraints"][0]["rows"])
        cells = f"{one['cost']['mean']:.4f}, {joint:.2%} | {other['cost']['mean']:.1f}, {per_step:.1%}"
        print(f"| `{one['name']}` | {cells} |")
    for entries, key in ((paper, "cost"), (paper[1:], "cost_difference"), (corner, "cost")):
        print(f"largest margin of {key}: {max(entry[key]['high'] - entry[key]['mean'] for entry in entries):.2g}")
    print(
        "fallback steps:",
        {entry["name"]: entry["fallback_steps"] for entry in paper + corner if entry["fallback_steps"]},
    )
