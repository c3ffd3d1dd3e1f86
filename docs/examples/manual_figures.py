"""The pictures of the README and of the concepts page. Writes house.png and concepts.png."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle

import ccgym
from ccgym import plots

BLUE, ORANGE, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
HORIZON, STEPS, BOUND = 6, 18, 1.0


def draw_house():
    results = ccgym.evaluate("house", ["nominal", "separation"])
    figure, (whole, close) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained", width_ratios=[3, 2])
    for ax in (whole, close):
        plots.trajectories(results, "room", ax=ax)
        ax.set(xlabel="hour", ylabel="room, °C")
    whole.set_title("A house, heated while power is cheap", loc="left")
    close.set_title("Median and middle 90%", loc="left")
    close.set(xlim=(35, 42), ylim=(21.5, 22.8), xticks=range(35, 43))
    figure.savefig("house.png", dpi=130)


def draw_plan_and_loop(ax):
    scenario = ccgym.Scenario(
        horizon=HORIZON,
        steps=STEPS,
        x0=0,
        risk=0.1,
        risk_per="row",
        system={"A": [[0.9]], "B": [[0.3]]},
        noise={"std": 0.08},
        cost={"Q": 1, "R": 2, "x_ref": 1.5, "u_ref": 0.5},
        constraints=[{"type": "box", "x_max": BOUND}],
    )
    plan = ccgym.make_controller("separation", scenario).plan(scenario.x0)
    mean, std = np.append(0, plan.mean + BOUND), np.append(0, plan.std)
    states = ccgym.evaluate(scenario, ["separation"], episodes=8)["separation"].states
    ax.plot(states[:, :, 0].T, color="0.6", linewidth=0.8)
    ax.fill_between(range(HORIZON + 1), mean - 2 * std, mean + 2 * std, color=BLUE, alpha=0.25, linewidth=0)
    ax.plot(mean, color=BLUE, linewidth=2)
    ax.axhline(BOUND, color="black", linestyle="--", linewidth=1)
    ax.text(0, BOUND + 0.02, "bound")
    ax.text(2.3, 0.15, "the first plan: mean ± 2 std", color=BLUE)
    ax.text(STEPS, 0.38, "the closed loop: eight episodes,\nreplanned at every step", color="0.35", ha="right")
    ax.set(title="A method promises; the closed loop is measured", xlabel="time", ylabel="state")


def draw_scopes(ax):
    ax.scatter(*np.meshgrid(range(STEPS), range(3)), color="0.5", s=12)
    scopes = [
        ("row", ORANGE, (0.6, 1.75), 0.8, 0.5),
        ("step", GREEN, (3.6, -0.3), 0.8, 2.6),
        ("horizon: one window", BLUE, (HORIZON - 0.4, -0.3), HORIZON - 0.2, 2.6),
        ("episode", PINK, (-0.7, -0.5), STEPS + 0.4, 3.3),
    ]
    for name, colour, (left, bottom), width, height in scopes:
        ax.add_patch(Rectangle((left, bottom), width, height, fill=False, color=colour, linewidth=2))
        ax.text(left + width / 2, bottom + height + 0.1, name, color=colour, ha="center")
    ax.set(title="What a risk is per; each dot is a row", xlabel="step", ylim=(-0.7, 3.3))
    ax.set_yticks(range(3), ["u ≤ 8", "x ≥ 0", "x ≤ 1"])


def draw_concepts():
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3), layout="constrained")
    draw_plan_and_loop(left)
    draw_scopes(right)
    for ax in (left, right):
        ax.set_xticks(range(0, STEPS + 1, HORIZON))
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig("concepts.png", dpi=130)


draw_house()
draw_concepts()
plt.close("all")
