"""Facts about a group that several methods spread over its rows with `Problem.per_row`."""

import numpy as np

import ccgym


def even_shares(rows: ccgym.Rows) -> float:
    return rows.risk / len(rows)


def whole_risk(rows: ccgym.Rows) -> float:
    return rows.risk


def usual_std(rows: ccgym.Rows) -> np.ndarray:
    """Zero for a row that no noise reaches."""
    return rows.scale * rows.noisy
