"""The extended Kalman filter's loop, compiled. Only nonlinear equations import it."""

from typing import Any

import numpy as np

from ccgym.identification.filter_loop import filter_rows
from ccgym.model.compiling import entry
from ccgym.model.integration import step_points


@entry(filter_rows, step_points, subject="the extended Kalman filter")
def extended_rows(A: Any, B: Any, C: Any, D: Any, Q: Any, R: Any, x: Any, P: Any, v: Any, v_variance: Any, y: Any,
                  found: Any, program: Any, points: Any, dt: float, tolerance: float, sizes: Any) -> None:  # fmt: skip
    """As `filter_rows`, but the equations' step from each row's `points` is added to the first states."""
    innovations, variances, predictions, prediction_variances, states = found
    (n, k), stated = B.shape, len(sizes)
    variables = np.arange(stated + k - 1)
    # The linear filter conditions on a row, and takes a step that changes nothing.
    identity, no_B, no_Q, no_offset = np.eye(n), np.zeros((n, k)), np.zeros((n, n)), np.zeros((0, 0))
    slopes, product, after = np.zeros((n, n + k)), np.zeros((n, n)), np.zeros(n)
    for t in range(len(y)):
        now = slice(t, t + 1)
        own = (innovations[now], variances[now], predictions[now], prediction_variances[now], states[now])
        filter_rows(identity, no_B, C, D, no_Q, R, x, P, no_offset, v[now], v_variance[now], y[now], own, np.int64(0))
        for i in range(stated):
            points[t, i] = x[i]
        tangent = step_points(program[0], program[1], program[2], points[now], variables, dt, tolerance, sizes)[0][0]
        for i in range(n):
            after[i] = tangent[i, 0] if i < stated else 0.0
            for j in range(n):
                after[i] += A[i, j] * x[j]
                slopes[i, j] = A[i, j] + (tangent[i, 1 + j] if max(i, j) < stated else 0.0)
            for j in range(k):
                after[i] += B[i, j] * v[t, j]
                slopes[i, n + j] = B[i, j] + (tangent[i, 1 + stated + j] if i < stated and j < k - 1 else 0.0)
        for i in range(n):
            x[i] = after[i]
            for j in range(n):
                product[i, j] = 0.0
                for s in range(n):
                    product[i, j] += slopes[i, s] * P[s, j]
        for i in range(n):
            for j in range(i + 1):
                total = Q[i, j]
                for s in range(n):
                    total += product[i, s] * slopes[j, s]
                for s in range(k):
                    if v_variance[t, s] > 0:
                        total += slopes[i, n + s] * v_variance[t, s] * slopes[j, n + s]
                P[i, j] = P[j, i] = total
