"""The expected cost of a mean path and of a feedback. No term that a solver adds is in it."""

import numpy as np
from scipy.special import ndtr

from ccgym.model.cost import function_value, trace_function
from ccgym.model.linalg import Array, apply, nonzero
from ccgym.solvers.stage_rows import factors
from ccgym.stages.form import Signals, Stages
from ccgym.stages.uncertainty import Uncertainty


def mean_costs(stages: Stages, signals: Signals, paths: Array) -> Array:
    residuals = apply(stages.root, stages.dims.by_stage(paths)) - signals.target
    costs = np.sum(residuals.reshape(len(paths), -1) ** 2, axis=1)
    if stages.across is not None:
        costs += np.sum((apply(stages.across, paths) - signals.across_target) ** 2, axis=1)
    if signals.price is not None:
        costs += np.sum(paths * signals.price.ravel(), axis=1)
    return costs


def mean_gradients(stages: Stages, signals: Signals, paths: Array) -> Array:
    """Half the gradient of `mean_costs`."""
    residuals = apply(stages.root, stages.dims.by_stage(paths)) - signals.target
    gradients = apply(stages.root.mT, residuals).reshape(paths.shape)
    if stages.across is not None:
        gradients += apply(stages.across.T, apply(stages.across, paths) - signals.across_target)
    return gradients if signals.price is None else gradients + signals.price.ravel() / 2


def cost_of_spread(stages: Stages, spread: Array) -> float:
    """Of a random path, given per unit of z."""
    total = np.sum((stages.root @ spread.reshape(len(stages.root), stages.dims.width, spread.shape[1])) ** 2)
    return float(total if stages.across is None else total + np.sum((stages.across @ spread) ** 2))


def cost_of_gains(stages: Stages, uncertainty: Uncertainty, gains: Array) -> float:
    """Of the random path under these gains, in time linear in the horizon. Without a term across stages."""
    n, states = stages.dims.n, stages.dims.states
    roots = stages.root[..., :states].copy()
    roots[:-1] += stages.root[:-1, :, states:] @ gains
    spreads = factors(stages.A + stages.B @ gains, uncertainty.drive)
    of_estimates = sum(np.sum((root @ factor) ** 2) for root, factor in zip(roots, spreads))
    of_errors = sum(np.sum((root[:, :n] @ error) ** 2) for root, error in zip(stages.root, uncertainty.errors))
    return float(of_estimates + of_errors)


def gaussian_excess(mean: Array, std: Array) -> Array:
    """E max(mean + std Z, 0), for a standard normal Z."""
    level = mean / nonzero(std)
    excess = mean * ndtr(level) + std * np.exp(-(level**2) / 2) / np.sqrt(2 * np.pi)
    return np.where(std > 0, excess, np.maximum(mean, 0.0))


def mean_of_function(stages: Stages, paths: Array) -> float:
    """Of `cost.function`, over these draws of the path."""
    dims = stages.dims
    assert stages.function is not None
    traced = trace_function(stages.function, dims.N, dims.n, dims.m)
    x, u = paths[:, dims.x()].reshape(-1, dims.N + 1, dims.n), paths[:, dims.u()].reshape(-1, dims.N, dims.m)
    return float(np.mean([function_value(traced, *draw) for draw in zip(x, u)]))
