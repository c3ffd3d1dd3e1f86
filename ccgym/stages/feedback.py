"""The option `feedback`, as gains on the stages."""

import numpy as np
from numpy.typing import ArrayLike

from ccgym.errors import InputError, Unsupported
from ccgym.model.arguments import checked_array
from ccgym.model.cost import is_charged_per_window, varies_by_stage
from ccgym.model.linalg import Array
from ccgym.model.riccati import solve_riccati
from ccgym.stages.translation import Translation


def fixed_gain(translation: Translation, feedback: str | ArrayLike) -> Array | None:
    """K of u = K x; None where the feedback is optimised. The LQR's goes on over the past inputs that it needs."""
    system = translation.scenario.system
    if not isinstance(feedback, str):
        return checked_array("feedback", feedback, (system.m, system.n))
    if feedback == "optimal":
        return None
    if feedback == "none":
        return np.zeros((system.m, system.n))
    if feedback != "lqr":
        raise InputError(f"feedback: expected optimal, lqr, none or a gain matrix but found {feedback!r}")
    cost = translation.scenario.cost
    if is_charged_per_window(cost) or varies_by_stage(cost):
        raise Unsupported("feedback=lqr needs a cost that is one Q and one R; give a gain matrix instead")
    if system.varies:
        raise Unsupported("feedback=lqr needs one system.A and one system.B; give a gain matrix instead")
    try:
        if system.delay.any() or any(term is not None for term in (cost.Qy, cost.Qxu, cost.R_move)):
            return _stage_lqr(translation)
        return solve_riccati(system.A, system.B, cost.Q[0], cost.R[0])[1]
    except InputError as error:
        raise Unsupported(f"feedback=lqr needs an infinite-horizon LQR: {error}") from None


def on_stages(translation: Translation, gain: Array) -> Array:
    dims = translation.dims
    on_state = np.zeros((dims.m, dims.states))
    on_state[:, _read_by_lqr(translation)[: gain.shape[1]]] = gain
    return np.broadcast_to(on_state, (dims.N, *on_state.shape))


def _read_by_lqr(translation: Translation) -> Array:
    return np.delete(np.arange(translation.dims.states), translation.stage_plant.memory)


def _stage_lqr(translation: Translation) -> Array:
    stages, dims = translation.stages(0), translation.dims
    read = _read_by_lqr(translation)
    on_state, on_input = stages.root[0][:, read], stages.root[0][:, dims.states :]
    A, B = stages.A[0][np.ix_(read, read)], stages.B[0][read]
    gain = solve_riccati(A, B, on_state.T @ on_state, on_input.T @ on_input, on_state.T @ on_input)[1]
    return gain if gain[:, dims.n :].any() else gain[:, : dims.n]
