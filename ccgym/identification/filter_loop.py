"""The Kalman filter's loop, compiled."""

from typing import Any

import numpy as np

from ccgym.model.compiling import entry

# A covariance that changes by less than this share in a step has settled.
_SETTLED = 1e-13


@entry()
def filter_rows(A: Any, B: Any, C: Any, D: Any, Q: Any, R: Any, x: Any, P: Any, offset: Any,
                v: Any, v_variance: Any, y: Any, found: Any, warm_up: int) -> None:  # fmt: skip
    """Fill in `found`, and carry x and its covariance P past the last row.

    The joint Gaussian of (x, y) is conditioned on one output after another, so any of them may be missing.
    """
    innovations, variances, predictions, prediction_variances, states = found
    (n, k), p = B.shape, len(C)
    mean, AP, joint = np.zeros(n + p), np.zeros((n, n)), np.zeros((n + p, n + p))
    gains, conditional, marginal = np.zeros((p, n + p)), np.zeros(p), np.zeros(p)
    settled = False
    for t in range(-warm_up, len(y)):
        complete = True
        if t >= 0:
            for j in range(p):
                complete &= not np.isnan(y[t, j])
            for j in range(k):
                complete &= v_variance[t, j] == 0

        if not (settled and complete):
            for i in range(n):
                for j in range(n):
                    joint[i, j] = P[i, j]
                for j in range(p):
                    total = 0.0
                    for s in range(n):
                        total += P[i, s] * C[j, s]
                    joint[i, n + j] = joint[n + j, i] = total
            for i in range(p):
                for j in range(p):
                    total = R[i, j]
                    for s in range(n):
                        total += C[i, s] * joint[s, n + j]
                    joint[n + i, n + j] = total
                marginal[i] = joint[n + i, n + i]
            for j in range(p):
                conditional[j] = joint[n + j, n + j]
                informs = conditional[j] > 0 and (t < 0 or not np.isnan(y[t, j]))
                for i in range(n + p):
                    gains[j, i] = joint[i, n + j] / conditional[j] if informs else 0.0
                for i in range(n + p):
                    for s in range(n + p):
                        joint[i, s] -= gains[j, i] * gains[j, s] * conditional[j]
            for i in range(n):
                for j in range(n):
                    total = 0.0
                    for s in range(n):
                        total += A[i, s] * joint[s, j]
                    AP[i, j] = total
            settled = complete
            for i in range(n):
                for j in range(i + 1):
                    total = Q[i, j]
                    for s in range(n):
                        total += AP[i, s] * A[j, s]
                    if not complete:
                        for s in range(k):
                            total += B[i, s] * v_variance[t, s] * B[j, s]
                    settled &= (total - P[i, j]) ** 2 <= _SETTLED**2 * P[i, i] * P[j, j]
                    P[i, j] = P[j, i] = total
        if t < 0:
            continue

        for i in range(n):
            mean[i] = x[i]
        for j in range(p):
            total = 0.0
            for s in range(n):
                total += C[j, s] * x[s]
            for s in range(k):
                total += D[j, s] * v[t, s]
            mean[n + j] = total
            if len(states):
                predictions[t, j], prediction_variances[t, j] = total, marginal[j]
        for j in range(p):
            if np.isnan(y[t, j]):
                innovations[t, j], variances[t, j] = 0.0, 1.0
                continue
            innovation = y[t, j] - mean[n + j]
            innovations[t, j], variances[t, j] = innovation, conditional[j]
            for i in range(n + p):
                mean[i] += gains[j, i] * innovation
        for i in range(n):
            total = offset[t, i] if len(offset) else 0.0
            for s in range(n):
                total += A[i, s] * mean[s]
            for s in range(k):
                total += B[i, s] * v[t, s]
            x[i] = total
            if len(states):
                states[t, i] = mean[i]
