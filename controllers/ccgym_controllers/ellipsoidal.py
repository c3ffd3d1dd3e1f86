"""Confidence ellipsoids for linear rows."""

import numpy as np
from scipy.special import chdtri

import ccgym


class Ellipsoidal(ccgym.TighteningController):
    """Keep the confidence ellipsoid of a group's rows inside their bounds.

    See docs/methods.md#ellipsoidal.
    """

    def factors(self, rows: ccgym.Rows) -> float:
        freedom = min(len(rows), rows.noise_dimension)
        return np.sqrt(chdtri(freedom, rows.risk)) if freedom else 0.0
