"""The concave parabolas that bound the probability of breaking a limit from below.

A term's multipliers are (slope, concavity, weight), and it adds level + slope s - concavity s^2 to the cost. That must
stay under weight times its probability of breaking, and under its headroom: its weight less that of the term before it
in its chain. A range has only a concavity, which is negative, and equal to its level.

The steps of an average do not exclude each other, so each has its whole weight for headroom. Their weights may only
rise along the chain, so that the last, which pays for the risk, covers them all.

A charge has no concavity and no level: slope s is under max(0, s) for a slope from 0 to 1. The slopes of a peak must
sum to at most 1. So each is within its headroom, and the weights, which then bound the running sum, are under 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ccgym.lower_bound.terms import Terms
from ccgym.model.linalg import Array

SLOPE, CONCAVITY, WEIGHT = range(3)
STEEPEST = 1 / np.sqrt(2 * np.pi)  # Phi's slope at zero
LOGARITHMS = 6  # in a term's barrier, at most
# Bisections that narrow a bracket some tens wide down to round-off.
_HALVINGS = 56
# Where Phi is concave, it is checked at these points. Beyond the last it is 1 to round-off.
_GRID = np.linspace(0.0, 9.0, 181)
# The gradients of a charge's three margins.
_CHARGE_MARGINS = np.array([[1.0, 0, 0, 0], [-1, 0, 1, -1], [0, 0, -1, 0]])


class BarrierTerms(NamedTuple):
    """The terms' part of the barrier function. Derivatives are in (slope, concavity, weight, the previous weight)."""

    value: float
    gradient: Array  # (terms, 4)
    curvature: Array  # (terms, 4, 4): the Hessian, negated


def variables(terms: Terms) -> Array:
    """(terms, 3): which multipliers each has. The others stay zero."""
    return np.column_stack([~terms.is_range, ~terms.is_charge, ~terms.is_range])


def _increase(terms: Terms, multipliers: Array) -> Array:
    weight = multipliers[:, WEIGHT]
    return weight - np.append(weight, 0.0)[terms.previous]


def headroom(terms: Terms, multipliers: Array) -> Array:
    return np.where(terms.is_average, multipliers[:, WEIGHT], _increase(terms, multipliers))


def margins(terms: Terms, multipliers: Array) -> Array:
    """Affine functions of the multipliers, all of which must stay positive."""
    slope, concavity, weight = multipliers.T
    rows, charges, increase = terms.is_row, terms.is_charge, _increase(terms, multipliers)
    of_rows = [slope[rows], concavity[rows], increase[rows], (STEEPEST * weight - slope)[terms.is_noisy]]
    of_charges = [slope[charges], (increase - slope)[charges], 1 - weight[charges]]
    return np.concatenate([*of_rows, -concavity[terms.is_range], *of_charges])


def proven_constants(terms: Terms, multipliers: Array) -> Array:
    """What each term adds to the bound beside its part in the Riccati pass, at a level that holds on the whole line."""
    rows = terms.is_row
    slope, concavity, weight = multipliers[rows].T
    is_noisy = terms.is_noisy[rows]
    rise = slope**2 / (4 * concavity)
    level = np.minimum(_below_zero(slope, concavity, weight, is_noisy)[0], headroom(terms, multipliers)[rows] - rise)
    # Above zero, the gap under weight Phi has a curvature of at most 2 concavity, which limits its dip between points.
    above = weight * ndtr(_GRID[-1]) - rise
    for s, chance in zip(_GRID, ndtr(_GRID)):
        above = np.minimum(above, weight * chance - slope * s + concavity * (s**2 - _GRID[1] ** 2 / 4))
    level = np.where(is_noisy, np.minimum(level, above), level)
    constants = multipliers[:, CONCAVITY].copy()
    constants[rows] = level - concavity * terms.extra_variance[rows] - weight * terms.risk[rows]
    return constants


def barrier(terms: Terms, multipliers: Array, mu: float) -> BarrierTerms:
    """A smooth approximation of the sum of `proven_constants`, plus mu times the logarithms of the margins."""
    rows, ranges, charges = terms.is_row, terms.is_range, terms.is_charge
    gradient, curvature = np.zeros((len(rows), 4)), np.zeros((len(rows), 4, 4))
    slope, concavity, weight = multipliers[rows].T
    room, is_noisy = headroom(terms, multipliers)[rows], terms.is_noisy[rows]
    increase = _increase(terms, multipliers)

    def vectors(*entries: Array | float) -> Array:
        return np.column_stack([np.broadcast_to(entry, slope.shape) for entry in entries])

    # The level is under two ceilings: where the parabola touches Phi, and where its peak fills the headroom.
    touching, s = _below_zero(slope, concavity, weight, is_noisy)
    peak = slope / (2 * concavity)
    filling = room - slope * peak / 2
    apart = np.abs(touching - filling)
    nearer = mu + 2 * mu**2 / (np.hypot(apart, 2 * mu) + apart)
    level = np.minimum(touching, filling) - nearer
    to_touch, to_fill = nearer + apart * (touching > filling), nearer + apart * (touching <= filling)
    of_touch, of_fill = (
        vectors(-s, s**2, ndtr(s) * is_noisy, 0),
        vectors(-peak, peak**2, 1, terms.is_average[rows] - 1.0),
    )
    density = STEEPEST * np.exp(-(s**2) / 2)

    # Each margin's gradient over its value.
    steepness = np.where(is_noisy, STEEPEST * weight - slope, np.inf)
    relative = [
        vectors(1 / slope, 0, 0, 0),
        vectors(0, 1 / concavity, 0, 0),
        vectors(0, 0, 1 / increase[rows], -1 / increase[rows]),
        vectors(-1 / steepness, 0, STEEPEST / steepness, 0),
    ]
    direct = vectors(0, -terms.extra_variance[rows], -terms.risk[rows], 0)
    gradient[rows] = direct + mu * (of_touch / to_touch[:, None] + of_fill / to_fill[:, None] + sum(relative))
    roots = [
        vectors(-1, 2 * s, density, 0)
        * np.sqrt(is_noisy / (to_touch * (2 * concavity - weight * s * density)))[:, None],
        vectors(-1, 2 * peak, 0, 0) / np.sqrt(to_fill * 2 * concavity)[:, None],
        (of_touch - of_fill) / np.hypot(to_touch, to_fill)[:, None],
    ]
    stacked = np.stack([*roots, *relative], axis=1)
    curvature[rows] = mu * stacked.transpose(0, 2, 1) @ stacked

    of_ranges = multipliers[ranges, CONCAVITY]
    gradient[ranges, CONCAVITY] = 1 + mu / of_ranges
    curvature[ranges, CONCAVITY, CONCAVITY] = mu / of_ranges**2

    slopes, weights = multipliers[charges, SLOPE], multipliers[charges, WEIGHT]
    of_charges = _CHARGE_MARGINS / np.column_stack([slopes, increase[charges] - slopes, 1 - weights])[:, :, None]
    gradient[charges] = mu * of_charges.sum(axis=1)
    curvature[charges] = mu * of_charges.transpose(0, 2, 1) @ of_charges

    logarithms = np.log(np.concatenate([margins(terms, multipliers), to_touch, to_fill])).sum()
    constants = np.sum(level - concavity * terms.extra_variance[rows] - weight * terms.risk[rows]) + of_ranges.sum()
    return BarrierTerms(float(constants + mu * logarithms), gradient, curvature)


def _below_zero(slope: Array, concavity: Array, weight: Array, is_noisy: Array) -> tuple[Array, Array]:
    """The highest level that keeps the parabola under weight times the chance for all s <= 0, and where they touch.

    The gap between them is convex there, so it is least where its derivative changes sign.
    """
    steepest = STEEPEST * weight
    width = np.sqrt(2 * np.log(np.where(is_noisy, steepest / slope, 1.0)))
    s = -width
    for _ in range(_HALVINGS if is_noisy.any() else 0):
        width = width / 2
        middle = s + width
        s = np.where(steepest * np.exp(middle * middle / -2) + 2 * concavity * middle < slope, middle, s)
    return is_noisy * weight * ndtr(s) - slope * s + concavity * s**2, s
