"""What a policy is expected to cost, from its own path and feedback. No term that a solver added is in it."""

import numpy as np

from ccgym.model.cost import function_value, trace_function
from ccgym.model.linalg import Array, apply
from ccgym.solvers.baseline.reach import factors
from ccgym.solvers.policies import Policies
from ccgym.stages.form import Signals, Stages
from ccgym.stages.uncertainty import Uncertainty


def expected_cost(policies: Policies, b: int, seed: int, samples: int) -> float:
    """A function cost is averaged over this many draws from the seed."""
    horizon, path = policies.batch.horizon, policies.paths[b]
    charged = horizon.stages._replace(root=horizon.stages.charged_root)
    total = mean_costs(charged, policies.batch.moment.signals, path[None])[0] + spread_cost(charged, policies, b)
    if horizon.stages.function is None:
        return float(total)
    N, n, _, m = places = horizon.places
    traced = trace_function(horizon.stages.function, N, n, m)
    paths = path + horizon.uncertainty.balanced_sample(seed, samples) @ policies.spread(b).T
    x, u = paths[:, places.x()].reshape(-1, N + 1, n), paths[:, places.u()].reshape(-1, N, m)
    return float(total + np.mean([function_value(traced, *draw) for draw in zip(x, u)]))


def mean_costs(stages: Stages, signals: Signals, paths: Array) -> Array:
    residuals = apply(stages.root, stages.places.by_stage(paths)) - signals.target
    costs = np.sum(residuals.reshape(len(paths), -1) ** 2, axis=1)
    if stages.across is not None:
        costs += np.sum((apply(stages.across, paths) - signals.across_target) ** 2, axis=1)
    if signals.price is not None:
        costs += np.sum(paths * signals.price.ravel(), axis=1)
    return costs


def mean_gradient(stages: Stages, signals: Signals, path: Array) -> Array:
    """Half the gradient of `mean_costs`."""
    residuals = apply(stages.root, stages.places.by_stage(path)) - signals.target
    gradient = apply(stages.root.mT, residuals).ravel()
    if stages.across is not None:
        gradient += (stages.across @ path - signals.across_target) @ stages.across
    return gradient if signals.price is None else gradient + signals.price.ravel() / 2


def spread_cost(stages: Stages, policies: Policies, b: int) -> float:
    horizon, feedback = policies.batch.horizon, policies.feedback
    if stages.across is None and (feedback.V is None or not feedback.V[b].any()):
        return _cost_under(stages, horizon.uncertainty, horizon.gains + policies.extra_gains(b))
    spread = policies.spread(b)
    total = np.sum((stages.root @ spread.reshape(len(stages.root), horizon.places.width, spread.shape[1])) ** 2)
    return float(total if stages.across is None else total + np.sum((stages.across @ spread) ** 2))


def _cost_under(stages: Stages, uncertainty: Uncertainty, gains: Array) -> float:
    _, n, states, _ = stages.places
    roots = stages.root[..., :states].copy()
    roots[:-1] += stages.root[:-1, :, states:] @ gains
    spreads = factors(stages.A + stages.B @ gains, uncertainty.drive)
    of_estimates = sum(np.sum((root @ factor) ** 2) for root, factor in zip(roots, spreads))
    of_errors = sum(np.sum((root[:, :n] @ error) ** 2) for root, error in zip(stages.root, uncertainty.errors))
    return float(of_estimates + of_errors)
