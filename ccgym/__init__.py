"""Chance-constrained stochastic MPC: environments, controller plugins and a closed-loop harness."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ccgym.envs import registration as _registration  # noqa: F401  (registers the Gymnasium ids)

if TYPE_CHECKING:
    from ccgym.bounding import cost_bound
    from ccgym.control.chance import ChanceController, TighteningController
    from ccgym.control.controller import Controller
    from ccgym.control.plan import Plan
    from ccgym.control.problem import Problem
    from ccgym.control.rows import Rows
    from ccgym.control.solution import Solution
    from ccgym.control.transitions import Transition
    from ccgym.envs.clock import ObserveClock
    from ccgym.errors import InputError, Unsupported
    from ccgym.evaluation.results.loading import load_results
    from ccgym.evaluation.results.results import Results
    from ccgym.evaluation.studies.calibration import calibrate
    from ccgym.evaluation.studies.comparison import evaluate
    from ccgym.evaluation.studies.sweeps import sweep
    from ccgym.fitting import fit
    from ccgym.model.scenario import Scenario
    from ccgym.plugins import hookimpl, load_scenario, make_controller, register
    from ccgym.safety import SafetyFilter

    __version__: str

# Public names load on first use, so that `import ccgym` and `ccgym --help` stay quick.
_HOMES = {
    "ChanceController": "control.chance",
    "Controller": "control.controller",
    "InputError": "errors",
    "ObserveClock": "envs.clock",
    "Plan": "control.plan",
    "Problem": "control.problem",
    "Results": "evaluation.results.results",
    "Rows": "control.rows",
    "SafetyFilter": "safety",
    "Scenario": "model.scenario",
    "Solution": "control.solution",
    "TighteningController": "control.chance",
    "Transition": "control.transitions",
    "Unsupported": "errors",
    "calibrate": "evaluation.studies.calibration",
    "cost_bound": "bounding",
    "evaluate": "evaluation.studies.comparison",
    "fit": "fitting",
    "hookimpl": "plugins",
    "load_results": "evaluation.results.loading",
    "load_scenario": "plugins",
    "make_controller": "plugins",
    "register": "plugins",
    "sweep": "evaluation.studies.sweeps",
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
    "Transition",
    "Unsupported",
    "calibrate",
    "cost_bound",
    "evaluate",
    "fit",
    "hookimpl",
    "load_results",
    "load_scenario",
    "make_controller",
    "register",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("ccgym")
    if name in ("plots", "testing"):
        return import_module(f"ccgym.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ccgym' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"ccgym.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
