"""Figures, tables and the HTML report. Each takes results, a sweep, or the folder that stores them."""

from ccgym.report.exports import table
from ccgym.report.figures.failures import likeliest_failure
from ccgym.report.figures.fans import trajectories
from ccgym.report.figures.paths import paths
from ccgym.report.figures.risks import risk_by_row, violations
from ccgym.report.figures.tradeoffs import cost_against_risk, curves
from ccgym.report.page.writing import write_report

__all__ = [
    "cost_against_risk",
    "curves",
    "likeliest_failure",
    "paths",
    "risk_by_row",
    "table",
    "trajectories",
    "violations",
    "write_report",
]
