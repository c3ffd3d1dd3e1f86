"""Second-order cone algebra: Nesterov-Todd scaling, Mehrotra's correction and step lengths."""

from typing import NamedTuple

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.condensed.program import Point
from ccgym.solvers.forms import LEAST_URGENCY
from ccgym.solvers.kernels.compiling import allocating, kernel
from ccgym.solvers.kernels.dense import row_dot


class Scaling(NamedTuple):
    """Per cone, c (2 (w, W)(w, W)' - J) maps (s, Y) to (z, Z), with J = diag(1, -1, ..., -1)."""

    c: Array
    w: Array
    W: Array
    primal: Array  # s^2 - |Y|^2
    dual: Array  # z^2 - |Z|^2


@allocating
def new_scaling(cones: int, width: int) -> Scaling:
    return Scaling(np.zeros(cones), np.zeros(cones), np.zeros((cones, width)), np.zeros(cones), np.zeros(cones))


@kernel
def rescale(x: Point, out: Scaling) -> float:
    """Find the scaling at x. Returns the cones' complementarity: NaN if round-off has left a cone."""
    total = 0.0
    for j in range(len(x.s)):
        out.primal[j] = x.s[j] ** 2 - row_dot(x.Y, x.Y, j)
        out.dual[j] = x.z[j] ** 2 - row_dot(x.Z, x.Z, j)
        if not (out.primal[j] > 0 and out.dual[j] > 0):
            return np.nan
        primal, dual = np.sqrt(out.primal[j]), np.sqrt(out.dual[j])
        product = x.s[j] * x.z[j] + row_dot(x.Y, x.Z, j)
        norm = np.sqrt(2 + 2 * product / (primal * dual))
        of_primal, of_dual = 1 / (norm * primal), 1 / (norm * dual)
        out.c[j] = dual / primal
        out.w[j] = of_dual * x.z[j] + of_primal * x.s[j]
        for k in range(x.Y.shape[1]):
            out.W[j, k] = of_dual * x.Z[j, k] - of_primal * x.Y[j, k]
        total += product
    return total


@kernel
def correct(x: Point, step: Point, scaling: Scaling, mu: float, scratch: Array) -> None:
    """Turn the predictor's dual step into the dual that the corrector aims at if (s, Y) stays.

    That is T (l \\ (mu e - T dx o T^-1 dz)), where T is the square root of the scaling, l = T x, o is the
    cone's product and \\ its inverse. The predictor has T dx + T^-1 dz = -l.
    """
    W, Y, dY, aim, width = scaling.W, x.Y, step.Y, step.Z, x.Y.shape[1]
    for j in range(len(x.s)):
        root, w = np.sqrt(scaling.c[j]), scaling.w[j]
        along, step_along = row_dot(W, Y, j), row_dot(W, dY, j)
        l0, d0 = root * (w * x.s[j] + along), root * (w * step.s[j] + step_along)
        l_of_W, d_of_W = x.s[j] + along / (1 + w), step.s[j] + step_along / (1 + w)
        head, tail_on_l, tail_on_W, l_on_W = mu + d0 * (l0 + d0), 0.0, 0.0, 0.0
        for k in range(width):
            l1, d1 = root * (Y[j, k] + l_of_W * W[j, k]), root * (dY[j, k] + d_of_W * W[j, k])
            tail = d0 * (l1 + d1) + (l0 + d0) * d1
            head += d1 * (l1 + d1)
            tail_on_l += tail * l1
            tail_on_W += tail * W[j, k]
            l_on_W += l1 * W[j, k]
            scratch[k], aim[j, k] = l1, tail
        q0 = (l0 * head - tail_on_l) / (scaling.c[j] * scaling.primal[j])
        q_on_W = (tail_on_W - q0 * l_on_W) / l0
        step.z[j] = root * (w * q0 + q_on_W)
        of_tail, of_W = root / l0, root * (q0 + q_on_W / (1 + w))
        for k in range(width):
            aim[j, k] = of_tail * (aim[j, k] - q0 * scratch[k]) + of_W * W[j, k]


@kernel
def _urgency(size: float, head: Array, tail: Array, d_head: Array, d_tail: Array, j: int) -> float:
    """One over the step at which cone j's boundary is met: the larger root of size t^2 + 2 b t + a."""
    a = d_head[j] ** 2 - row_dot(d_tail, d_tail, j)
    b = head[j] * d_head[j] - row_dot(tail, d_tail, j)
    root = np.sqrt(max(b * b - a * size, 0.0))
    return (root - b) / size if b <= 0 else -a / (root + b)


@kernel
def longest_step(x: Point, step: Point, scaling: Scaling) -> float:
    urgency = LEAST_URGENCY
    for j in range(len(x.s)):
        urgency = max(urgency, _urgency(scaling.primal[j], x.s, x.Y, step.s, step.Y, j))
        urgency = max(urgency, _urgency(scaling.dual[j], x.z, x.Z, step.z, step.Z, j))
    for i in range(len(x.slack)):
        urgency = max(urgency, max(-step.slack[i] / x.slack[i], -step.price[i] / x.price[i]))
    return 1 / urgency
