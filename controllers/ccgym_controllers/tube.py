"""Stochastic tube MPC with indirect feedback."""

from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.special import ndtri

import ccgym
from ccgym_controllers.terminal_set import terminal_rows

DETUNING = 4.0 ** np.arange(8)  # multiples of R to try, until the error's feedback leaves room in the bounds
STABLE = 1 - 1e-9  # a pole beyond this cannot be told from one on the unit circle
# Its invariant set needs a plant whose state is x, a cost of Q and R to place that set, and rows that always hold.
UNSUPPORTED_KEYS = (
    *("system.delay", "load", "control_horizon", "constraints.soft", "actuator.levels"),
    *("cost.Qy", "cost.R_move", "cost.Qxu", "cost.x_price", "cost.u_price", "cost.terminal_price", "cost.charges"),
)


class Tube(ccgym.ChanceController):
    """Constrain a nominal trajectory that never restarts from the measured state; only the cost sees that.

    See docs/methods.md#tube.
    """

    closed_loop = True

    def __init__(self, scenario: ccgym.Scenario, *, feedback: Any = None, **options: Any) -> None:
        _check_support(scenario, feedback)
        if options.get("span") == "episode":
            raise ccgym.Unsupported("it cannot handle span=episode: a tube replans by design")
        self.carried_size = scenario.system.n
        probe = ccgym.ChanceController(scenario, feedback="none", **options)
        if probe.relinearises:
            raise ccgym.Unsupported(
                "it needs one linear plant, so it cannot handle a keep-out, nonlinear equations unless "
                "linearise=reference, or uncertain parameters unless parameters=nominal"
            )
        self._factors = np.zeros(scenario.horizon * len(scenario.planned_limits))
        for rows in probe.groups:
            self._factors[rows.index] = -ndtri(min(rows.risk / len(rows), 0.5))
        for multiple in DETUNING if feedback is None else [1.0]:
            detuned = scenario.replace(cost={"R": multiple * scenario.cost.R[0]})
            gain = ccgym.ChanceController(detuned, feedback="lqr" if feedback is None else feedback, **options).gain
            if self._design(scenario, gain, options) and (
                feedback is not None or self.plan(scenario.x0).status == "optimal"
            ):
                return
        raise ccgym.Unsupported(
            "no gain that was tried stabilises the error, leaves a steady state inside the tightened bounds "
            "and reaches it from x0 within the horizon"
        )

    def _design(self, scenario: ccgym.Scenario, gain: Any, options: dict[str, Any]) -> bool:
        """Set up the tube for this gain, if it has a terminal set."""
        m, n = gain.shape
        A, B, limits = scenario.system.A, scenario.system.B, scenario.planned_limits
        self._closed_loop = A + B @ gain
        if np.abs(np.linalg.eigvals(self._closed_loop)).max() >= STABLE:
            return False
        H = np.array([limit.H for limit in limits]).reshape(len(limits), 2 * n + 2 * m)
        on_x, on_u, on_next = H[:, :n], H[:, n : n + m], H[:, n + m : 2 * n + m]
        self._on_error = on_x + on_u @ gain + on_next @ self._closed_loop
        self._noise = scenario.noise.covariance
        self._fresh = np.sum(on_next @ scenario.noise.covariance * on_next, axis=1)
        steady = self._std(solve_discrete_lyapunov(self._closed_loop, scenario.noise.covariance, method="bilinear"))
        bounds = np.array([limit.bound for limit in limits]) - self._factors[: len(limits)] * steady
        terminal = terminal_rows(scenario, self._closed_loop, self._on_error, H, bounds, steady)
        if terminal is None:
            return False
        powers = [np.linalg.matrix_power(self._closed_loop, k) for k in range(scenario.horizon + 1)]
        self._effect = np.vstack([self._on_error @ power for power in powers[:-1]] + [terminal[0] @ powers[-1]])
        self._planned = np.concatenate([self._std(self._covariance(k)) for k in range(scenario.horizon)])
        if len(terminal[1]):
            last = {"type": "polytope", "Hx": terminal[0], "b": terminal[1], "stages": [-1], "risk": 0.5}
            scenario = scenario.replace(constraints=[*scenario.to_dict()["constraints"], last | {"name": "terminal"}])
        super().__init__(scenario, feedback=gain, **options)
        # The arrays here have the terminal rows last, and a plan has the actuator's rows of that step after them.
        places = np.arange(len(self._effect))
        first = len(self._factors) - len(scenario.planned_limits) + len(scenario.limits)
        self._order = np.append(places[:first], np.roll(places[first:], len(terminal[1])))
        return True

    def solve(self, problem: ccgym.Problem) -> ccgym.Solution:
        of_past = self._effect[: len(self._factors)]  # how the rows read the error that is there already
        past_variance = np.sum(of_past @ self._covariance(problem.t) * of_past, axis=1)
        now, planned = np.sqrt(self._planned**2 + np.maximum(past_variance, 0)), self._planned
        terminal = (0, len(self._effect) - len(self._factors))
        factors, earlier = np.pad(self._factors, terminal), np.pad(self._factors * (now - planned), terminal)
        # `earlier` is the margin for the noise before this plan.
        # The rows' means follow the measured state. Taking the error's part out leaves the nominal ones.
        offsets = earlier - (self._effect @ problem.carried[..., None])[..., 0]
        return problem.tighten(factors[self._order], offsets[:, self._order])

    def update(self, /, then: str = "hold", **changes: Any) -> None:
        for key in changes.keys() - {"cost.x_ref", "cost.u_ref"}:
            raise ccgym.Unsupported(f"tube cannot update {key}: its invariant set was built for the scenario's")
        super().update(then, **changes)

    def carry(self, carried: np.ndarray, disturbances: np.ndarray) -> np.ndarray:
        return (self._closed_loop @ carried[..., None])[..., 0] + disturbances

    def _covariance(self, t: int) -> np.ndarray:
        """Of the error at time t, by doubling: that of 2k steps is that of k, carried k further, plus itself."""
        total, power, of_stretch = np.zeros_like(self._noise), self._closed_loop, self._noise
        while t:
            if t % 2:
                total = power @ total @ power.T + of_stretch
            t, power, of_stretch = t // 2, power @ power, power @ of_stretch @ power.T + of_stretch
        return total

    def _std(self, covariance: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.sum(self._on_error @ covariance * self._on_error, axis=1), 0) + self._fresh)


def _check_support(scenario: ccgym.Scenario, feedback: Any) -> None:
    for key in UNSUPPORTED_KEYS:
        if scenario.uses(key):
            raise ccgym.Unsupported(f"it cannot handle {key}")
    m, cost = scenario.system.m, scenario.cost
    obstacles = {
        "feedback=optimal: a tube has a fixed gain": isinstance(feedback, str) and feedback == "optimal",
        "ellipsoids": any(limit.center is not None for limit in scenario.limits),
        "constraints tied to the horizon": any(limit.tied for limit in scenario.limits),
        "rate limits": any(limit.H[..., -m:].any() for limit in scenario.limits),
        "a bound that follows the clock (a schedule)": any(limit.scheduled for limit in scenario.limits),
        "a system.A, system.B, system.E or forecast_error that varies": scenario.system.varies or scenario.noise.varies,
        "output feedback": scenario.measurement is not None,
        "noise or a forecast_error that is correlated over time": scenario.noise.memory_size > 0,
        "a system.offset or system.forecast that varies over time": np.ptp(scenario.system.offset, axis=0).any(),
        "a cost that is not one Q and one R": np.ptp(cost.R, axis=0).any() or np.ptp(cost.Q, axis=0).any(),
    }
    for name, present in obstacles.items():
        if present:
            raise ccgym.Unsupported(f"it cannot handle {name}")
