"""The policy nearest LQG's that keeps ellipsoids on a ball of noise, by an interior-point method in NumPy.

    minimise |policy|^2 / 2  subject to  [[diag(1 - m, m, ..., m), X'], [X, I]] >= 0  for each block,

with X = (nominal + effect policy) diag(1, radius, ..., radius) and a multiplier m per block. Each entry of the
policy enters the matrix with rank two, so the Newton system is assembled from small products.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ccgym.model.linalg import Array
from ccgym.solvers.problem import FAILED, FAR, GAP, INFEASIBLE, ITERATIONS, LONGEST_STEP, OPTIMAL, STALLED_GAP

TO_THE_BOUNDARY = 0.95  # longer steps lose the matrices' definiteness to round-off
RESIDUAL = 1e-9  # of the matrix inequalities, whose entries are of order one, in an iterate that counts
LEAST_COST = 0.01  # the gap is relative to the cost plus this


class Block(NamedTuple):
    nominal: Array  # the ellipsoid's centre, then its spread
    effect: Array
    radius: float


class _Cone:
    """One block's matrix as an affine function of (policy entries, m), with its slack S and its dual Z."""

    def __init__(self, block: Block, causal: Array) -> None:
        self.effect, (self.row, self.column) = block.effect, np.nonzero(causal)
        self.shape, self.width = causal.shape, causal.shape[1]
        self._work = np.empty((2, len(self.row), len(self.row)))  # fresh memory would double the time of a step
        self.stretch = np.where(np.arange(self.width) > 0, block.radius, 1.0)
        self.signs = np.where(np.arange(self.width) > 0, 1.0, -1.0)
        X, corner = block.nominal * self.stretch, np.diag(self.signs < 0)
        self.constant = np.block([[corner, X.T], [X, np.eye(len(X))]])
        self.S, self.Z = (
            max(1.0, float(np.linalg.norm(X, 2))) * np.eye(len(self.constant)),
            np.eye(len(self.constant)),
        )

    def linear(self, y: Array) -> Array:
        policy, matrix, w = np.zeros(self.shape), np.zeros_like(self.S), self.width
        policy[self.row, self.column] = y[:-1]
        matrix[w:, :w] = self.effect @ policy * self.stretch
        matrix[:w, w:], matrix[:w, :w] = matrix[w:, :w].T, np.diag(y[-1] * self.signs)
        return matrix

    def adjoint(self, Z: Array) -> Array:
        w = self.width
        by_policy = self.effect.T @ (Z[w:, :w] + Z[:w, w:].T) * self.stretch
        return np.append(by_policy[self.row, self.column], self.signs @ np.diag(Z)[:w])

    def add_hessian(self, W: Array, H: Array, multiplier: int) -> None:
        """Add the matrix of y -> adjoint(Z linear(y) W) to H, where this block's m has the place `multiplier`."""
        w, a, c, (one, other) = self.width, self.row, self.column, self._work
        of_policy = H[: len(a), : len(a)]

        def parts(M: Array) -> tuple[Array, Array, Array]:
            mixed = self.effect.T @ M[w:, :w] * self.stretch
            return self.effect.T @ M[w:, w:] @ self.effect, mixed, M[:w, :w] * np.outer(self.stretch, self.stretch)

        (Z_aa, Z_ac, Z_cc), (W_aa, W_ac, W_cc) = parts(self.Z), parts(W)
        terms = [
            (Z_aa, a, a, W_cc, c, c),
            (Z_cc, c, c, W_aa, a, a),
            (Z_ac, a, c, W_ac.T, c, a),
            (Z_ac.T, c, a, W_ac, a, c),
        ]
        for of_Z, Z_rows, Z_columns, of_W, W_rows, W_columns in terms:
            of_Z.take(Z_columns, 1).take(Z_rows, 0, out=one, mode="clip")
            one *= of_W.take(W_columns, 1).take(W_rows, 0, out=other, mode="clip")
            of_policy += one
        places = np.append(np.arange(len(a)), multiplier)
        H[multiplier, places] = H[places, multiplier] = self.adjoint((self.Z[:, :w] * self.signs) @ W[:w])


def _longest_step(inverse_root: Array, step: Array) -> float:
    least = linalg.eigvalsh(inverse_root @ step @ inverse_root.T, subset_by_index=(0, 0), check_finite=False)[0]
    return 1 / max(-least, 1 / LONGEST_STEP)


def _advance(cones: list[_Cone], y: Array, places: list[Array], residuals: list[Array], H: Array) -> Array:
    """One predictor-corrector step in the Helmberg-Kojima-Monteiro direction. H is room for its Newton matrix."""
    roots = [[linalg.lapack.dtrtri(np.linalg.cholesky(M), lower=1)[0] for M in (c.S, c.Z)] for c in cones]
    inverses = [root.T @ root for root, _ in roots]
    is_policy = np.arange(len(y)) < len(y) - len(cones)
    H.fill(0.0)
    np.fill_diagonal(H, is_policy)
    for cone, W, place in zip(cones, inverses, places):
        cone.add_hessian(W, H, place[-1])
    factor, total = linalg.cho_factor(H.T, overwrite_a=True, check_finite=False), sum(np.vdot(c.S, c.Z) for c in cones)
    targets = [0 * W for W in inverses]
    for final in (False, True):
        b = -y * is_policy
        for cone, W, place, target, residual in zip(cones, inverses, places, targets, residuals):
            b[place] += cone.adjoint(target - cone.Z @ residual @ W)
        dy = linalg.cho_solve(factor, b, check_finite=False)
        dS = [cone.linear(dy[place]) + residual for cone, place, residual in zip(cones, places, residuals)]
        dZ = [target - cone.Z - cone.Z @ step @ W for cone, W, target, step in zip(cones, inverses, targets, dS)]
        dZ = [(step + step.T) / 2 for step in dZ]
        longest = min(_longest_step(*pair) for root, *steps in zip(roots, dS, dZ) for pair in zip(root, steps))
        length = min(1.0, (TO_THE_BOUNDARY if final else 1.0) * longest)
        if not final:
            left = sum(np.vdot(c.S + length * s, c.Z + length * z) for c, s, z in zip(cones, dS, dZ)) / total
            mu = min(left, 1.0) ** 2 * total / sum(len(W) for W in inverses)
            targets = [mu * W - z @ s @ W for W, s, z in zip(inverses, dS, dZ)]
    for cone, s, z in zip(cones, dS, dZ):
        cone.S, cone.Z = cone.S + length * s, cone.Z + length * z
    return y + length * dy


def solve(blocks: list[Block], causal: Array) -> tuple[int, Array]:
    """The status and the policy, whose entries are zero outside `causal`."""
    cones, size = [_Cone(block, causal) for block in blocks], int(causal.sum())
    places = [np.append(np.arange(size), size + k) for k in range(len(cones))]
    y, policy, best = np.zeros(size + len(cones)), np.zeros(causal.shape), np.inf
    H = np.empty((len(y), len(y)))
    for _ in range(ITERATIONS):
        residuals = [c.constant + c.linear(y[place]) - c.S for c, place in zip(cones, places)]
        # Every policy that is allowed has slope . policy >= level, since each m is between 0 and 1.
        adjoints = [cone.adjoint(cone.Z) for cone in cones]
        level = -sum(np.vdot(c.Z, c.constant) + max(adjoint[-1], 0.0) for c, adjoint in zip(cones, adjoints))
        slope, cost = np.sum(adjoints, axis=0)[:-1], y[:size] @ y[:size] / 2
        if level > FAR * np.linalg.norm(slope):
            return INFEASIBLE, policy
        gap = (cost - level + slope @ slope / 2) / (cost + LEAST_COST)
        if gap < best and max(np.abs(residual).max() for residual in residuals) < RESIDUAL:
            best, policy[causal] = gap, y[:size]
        if best <= GAP:
            break
        try:
            y = _advance(cones, y, places, residuals, H)
        except (np.linalg.LinAlgError, ValueError):  # round-off has ended the iteration
            break
    return (OPTIMAL if best <= STALLED_GAP else FAILED), policy
