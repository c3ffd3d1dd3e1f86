"""Chance-constrained stochastic MPC: environments, controller plugins and a closed-loop harness."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ccgym.envs import registration as _registration  # noqa: F401  (registers the Gymnasium ids)

if TYPE_CHECKING:
    from ccgym.envs.clock import ObserveClock
    from ccgym.errors import InputError, Unsupported
    from ccgym.evaluation.calibration import calibrate
    from ccgym.evaluation.harness import evaluate
    from ccgym.evaluation.results import Results
    from ccgym.evaluation.storage import load_results
    from ccgym.evaluation.sweeps import sweep
    from ccgym.model.scenario import Scenario
    from ccgym.planning.chance import ChanceController, TighteningController
    from ccgym.planning.controller import Controller
    from ccgym.planning.plan import Plan
    from ccgym.planning.problem import Problem
    from ccgym.planning.rows import Rows
    from ccgym.planning.solution import Solution
    from ccgym.plugins import hookimpl, load_scenario, make_controller, register
    from ccgym.safety import SafetyFilter

# Public names load on first use, so that `import ccgym` and `ccgym --help` stay quick.
_HOMES = {
    "ChanceController": "planning.chance",
    "Controller": "planning.controller",
    "InputError": "errors",
    "ObserveClock": "envs.clock",
    "Plan": "planning.plan",
    "Problem": "planning.problem",
    "Results": "evaluation.results",
    "Rows": "planning.rows",
    "SafetyFilter": "safety",
    "Scenario": "model.scenario",
    "Solution": "planning.solution",
    "TighteningController": "planning.chance",
    "Unsupported": "errors",
    "calibrate": "evaluation.calibration",
    "evaluate": "evaluation.harness",
    "hookimpl": "plugins",
    "load_results": "evaluation.storage",
    "load_scenario": "plugins",
    "make_controller": "plugins",
    "register": "plugins",
    "sweep": "evaluation.sweeps",
}
__all__ = [
    "ChanceController",
    "Controller",
    "InputError",
    "ObserveClock",
    "Plan",
    "Problem",
    "Results",
    "Rows",
    "SafetyFilter",
    "Scenario",
    "Solution",
    "TighteningController",
    "Unsupported",
    "calibrate",
    "evaluate",
    "hookimpl",
    "load_results",
    "load_scenario",
    "make_controller",
    "register",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name in ("plots", "testing"):
        return import_module(f"ccgym.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ccgym' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"ccgym.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
