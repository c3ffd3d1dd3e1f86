"""Closed loops whose worst risk is known exactly, and seeded runs on them that count how often bounds are wrong."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

import ccgym
from ccgym.evaluation.controller_specs import controller_specs
from ccgym.evaluation.running.rollout import Runner
from ccgym.evaluation.statistics.positions import positions_of
from ccgym.evaluation.statistics.stopping import look_share, next_look
from ccgym.evaluation.statistics.tally import merge
from ccgym.evaluation.statistics.verdicts import evidence_of, has_finding

NORMAL = stats.norm()


class Case(NamedTuple):
    scenario: ccgym.Scenario
    controller: type
    risk: float


def case(risk, law=lambda seen: 0 * seen[:, :1], **changes):
    """x' = u + w with unit noise, unless changed. The allowed risk is the true one, which is the hardest."""

    class Law(ccgym.Controller):
        def act_batch(self, observations):
            return law(observations)

    keys = {"horizon": 3, "steps": 6, "x0": [0], "risk": float(risk), "risk_per": "row", "cost": {"Q": 1, "R": 1}}
    keys |= {"system": {"A": [[0]], "B": [[1]]}, "noise": {"std": 1}, "constraints": below(1.5)}
    return Case(ccgym.Scenario(**keys).replace(**changes), Law, float(risk))


def below(bound):
    return [{"type": "box", "x_max": bound}]


def pair(pole):
    return {"x0": [0, 0], "system": {"A": pole * np.eye(2), "B": [[1], [0]]}}


def path_covariance(pole, steps=6, correlation=0.0):
    """Of x(1), x(2), ... under x' = pole x + w."""
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    response = np.tril(pole ** np.abs(lags))
    return response @ correlation ** np.abs(lags) @ response.T


def any_above(bound, covariance):
    return 1 - stats.multivariate_normal(cov=covariance, seed=0).cdf(np.full(len(covariance), bound))


def mean_over_normal(function):
    return integrate.quad(lambda z: function(z) * NORMAL.pdf(z), -9, 9, points=[-0.5, 0.5], limit=200)[0]


@cache
def common_cases():
    laplace = stats.laplace(scale=0.5**0.5)
    student = stats.t(4, scale=0.5**0.5)
    recorded = np.arange(-9.5, 10)[:, None] ** 3 / 400
    tied = np.array([[1, 0.8], [0.8, 1]])
    wander = path_covariance(0.6)
    slow = {"system.A": [[0.6]]}
    return {
        "row": case(NORMAL.sf(1.5 / wander[-1, -1] ** 0.5), **slow),
        "row, all alike": case(NORMAL.sf(1.5)),
        "step": case(any_above(1.5, tied * wander[-1, -1]), risk_per="step", noise={"covariance": tied}, **pair(0.6)),
        "horizon": case(any_above(2, wander[3:, 3:]), risk_per="horizon", constraints=below(2), **slow),
        "episode": case(any_above(2.5, wander), risk_per="episode", constraints=below(2.5), **slow),
        "episode, with an input row": case(
            # u = x breaks its bound a step after x passes 2, so only the last state has a bound of its own.
            1 - NORMAL.cdf(2) ** 5 * NORMAL.cdf(2.5),
            lambda seen: seen,
            risk_per="episode",
            constraints=[{"type": "box", "x_max": 2.5, "u_max": 2}],
            **{"system.B": [[1e-12]]},
        ),
        "correlated": case(
            NORMAL.sf(3 / path_covariance(0.6, correlation=0.7)[-1, -1] ** 0.5),
            constraints=below(3),
            **slow | {"noise.correlation": 0.7},
        ),
        "laplace": case(laplace.sf(1.5), **{"noise.distribution": "laplace"}),
        "uniform, step": case(
            1 - stats.uniform(-(3**0.5), 12**0.5).cdf(1.5) ** 2,
            risk_per="step",
            **pair(0) | {"noise.distribution": "uniform"},
        ),
        "student, horizon": case(
            1 - student.cdf(2) ** 3,
            risk_per="horizon",
            constraints=below(2),
            noise={"distribution": "student-t", "dof": 4},
        ),
        "recorded": case(np.mean(recorded > 1.5), noise={"samples": recorded}),
        "output feedback": case(
            # x' = 0.9 x - 0.5 (x + v) + w
            NORMAL.sf(1.5 / (2 * path_covariance(0.4)[-1, -1]) ** 0.5),
            lambda seen: -0.5 * seen,
            measurement={"C": [[1]], "std": 2},
            **{"system.A": [[0.9]]},
        ),
        "clipping": case(
            mean_over_normal(lambda z: NORMAL.sf(2 - 2 * z + np.clip(2 * z, -1, 1))),
            lambda seen: -seen,
            steps=1,
            x0_covariance=4,
            constraints=below(2),
            system={"A": [[1]], "u_limit": 1},
        ),
        "rare episodes carry it": case(
            0.01,
            lambda seen: np.where(seen > NORMAL.isf(0.01), 10.0, -3.0),
            steps=1,
            x0_covariance=1,
            constraints=below(4),
        ),
        "delay, load, schedules": case(
            NORMAL.sf((3.5 - 2) / 1.25**0.5),
            lambda seen: 1 + 0 * seen,
            period=3,
            load={"through": [[1]], "std": 0.5},
            constraints=below([[np.inf], [3.5], [3.5]]),
            system={"B": [[[1]], [[2]], [[9]]], "delay": 1},
        ),
        "nonlinear": case(
            mean_over_normal(lambda z: NORMAL.sf(3 - z**2)),
            steps=2,
            constraints=below(3),
            **{"system.step": lambda x, u, t: x**2 + u},
        ),
        "ellipsoid": case(stats.chi2(2).sf(5), constraints=[{"type": "ellipsoid", "Wx": 1, "bound": 5}], **pair(0)),
        "ellipsoid over the horizon": case(
            stats.ncx2(3, 0.75).sf(8),
            constraints=[{"type": "ellipsoid", "Wx": 1, "x_center": 0.5, "bound": 8, "over": "horizon"}],
        ),
    }


def rare_cases(risk):
    steps = {"steps": 20, "horizon": 5}
    far = NORMAL.isf(risk)
    spread = path_covariance(0.8, 20)[-1, -1] ** 0.5
    one_worst = np.where(np.arange(21) == 13, far, NORMAL.isf(risk / 5))[:, None]
    return {
        "row": case(risk, constraints=below(far * spread), **steps | pair(0.8)),
        "one step five times the others": case(risk, constraints=below(one_worst), **steps),
        "episode, both sides": case(
            risk,
            risk_per="episode",
            constraints=[{"type": "box", "x_max": NORMAL.isf(risk / 40), "x_min": -NORMAL.isf(risk / 40)}],
            **steps,
        ),
        "laplace": case(
            risk,
            constraints=below(stats.laplace(scale=0.5**0.5).isf(risk)),
            **steps | {"noise.distribution": "laplace"},
        ),
        "output feedback": case(
            risk,
            lambda seen: -0.5 * seen,
            measurement={"C": [[1]], "std": 2},
            constraints=below(far * (2 * path_covariance(0.4, 20)[-1, -1]) ** 0.5),
            **steps | {"system.A": [[0.9]]},
        ),
        "an input at its bound": case(
            risk,
            lambda seen: np.clip(seen, -1, 1),
            constraints=[{"type": "box", "x_max": far, "u_min": -1, "u_max": 1}],
            **steps | {"system.B": [[1e-12]]},
        ),
        "no warning of failure": case(
            risk,
            lambda seen: np.where(seen > far, 2.0, 1.0),
            constraints=[{"type": "box", "u_max": 1}],
            **steps | {"system.B": [[1e-12]]},
        ),
    }


def runs(found, count, episodes, cap):
    """For each seeded run: the evidence at a fixed length, and the estimate where a run until decided stops."""
    (contender,) = controller_specs(found.controller)
    runner = Runner(contender, found.scenario, found.scenario, 0, only_counts=False)
    budgets = positions_of(found.scenario)
    for first in range(0, count * cap, cap):
        tallies = []
        done = 0
        fixed = stopped = None
        while fixed is None or stopped is None:
            look = next_look(done, cap)
            tallies.append(runner.run(range(first + done, first + look), False, lambda steps: None)[0].tally)
            done = look
            (evidence,) = evidence_of(budgets, merge(tallies))
            fixed = evidence if done == episodes else fixed
            if stopped is None:
                estimate = evidence.estimate(look_share(done, cap))
                stopped = estimate if has_finding(estimate) or done == cap else None
        yield fixed, stopped


def wrong(estimates, risk):
    """The shares of lower and of upper bounds that are on the wrong side."""
    return np.mean([[estimate["low"] > risk, estimate["high"] < risk] for estimate in estimates], axis=0)
