"""Telling whether a plugin's conditions are linear in each row's mean and std, however they are spelt.

They are stated on stand-in variables, and cvxpy reduces them to linear inequalities. Any further variables, the
plugin's own or those behind a maximum, are eliminated exactly, by Fourier and Motzkin's method.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg
from scipy import sparse

from ccgym.model.linalg import Array
from ccgym.solvers.horizon import Horizon
from ccgym.solvers.problem import Conditions, LinearConditions

CANCELLED = 1e-14  # a coefficient this small against the two that made it is a zero
MOST_GROWTH = 20  # elimination may multiply the inequalities this much before the conditions count as something else


class _NotLinear(Exception):
    pass


class _Inequality(NamedTuple):
    """The sum of terms[column] x[column] is at most the bound."""

    terms: dict[int, float]
    bound: float


class _StandIns:
    """In place of `Symbols`."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self.places: list[tuple[Any, Array]] = []  # each variable's columns among (all means, all stds)

    def mean(self, index: Array) -> Any:
        self.places.append((cp.Variable(len(index)), index))
        return self.places[-1][0]

    def std(self, index: Array) -> Any:
        return cp.abs(self.mean(self.horizon.layout.count + index))  # convex and not negative, as the real one is

    def noise(self, index: Array) -> Any:
        raise _NotLinear

    swing = noise


def recognise(horizon: Horizon, conditions: Conditions) -> LinearConditions | None:
    """None unless the conditions are exactly such lines."""
    if horizon.layout.ellipsoids:
        return None
    stand_ins, count = _StandIns(horizon), horizon.layout.count
    try:
        inequalities = _reduced(conditions.state(stand_ins), stand_ins)
        return _lines(_eliminated(inequalities, 2 * count), count)
    except _NotLinear:
        return None


def _reduced(constraints: list[Any], stand_ins: _StandIns) -> list[_Inequality]:
    if not all(isinstance(each, Equality | Inequality | NonNeg) and each.expr.is_pwl() for each in constraints):
        raise _NotLinear
    problem = cp.Problem(cp.Minimize(0), constraints)
    if problem.parameters() or not problem.is_dcp() or problem.is_mixed_integer() or not problem.variables():
        raise _NotLinear
    data = problem.get_problem_data(cp.CLARABEL, solver_opts={})[0]
    A, b, equalities = sparse.csr_array(data["A"]), data["b"], data["dims"].zero
    if equalities + data["dims"].nonneg < len(b) or np.isnan(b).any() or not np.isfinite(A.data).all():
        raise _NotLinear
    columns = 2 * stand_ins.horizon.layout.count + np.arange(A.shape[1])
    for variable, places in stand_ins.places:
        if (first := data[cp.settings.PARAM_PROB].var_id_to_col.get(variable.id)) is not None:
            columns[first : first + len(places)] = places
    A.eliminate_zeros()
    found = []
    for row, (start, stop) in enumerate(zip(A.indptr, A.indptr[1:])):
        read = columns[A.indices[start:stop]].tolist()
        for sign in (1.0, -1.0) if row < equalities else (1.0,):
            found.append(_Inequality(dict(zip(read, (sign * A.data[start:stop]).tolist())), sign * b[row]))
    return [each for each in found if each.bound < np.inf]


def _eliminated(inequalities: list[_Inequality], first_other: int) -> list[_Inequality]:
    """The same conditions on the columns before `first_other` alone."""
    live = dict(enumerate(_split_sums(inequalities)))
    reading: dict[int, set[int]] = defaultdict(set)
    for number, each in live.items():
        for column in each.terms:
            reading[column].add(number)
    made, most = len(live), MOST_GROWTH * len(live)
    for column in sorted((c for c in reading if c >= first_other), key=lambda c: len(reading[c])):
        involved = [live.pop(number) for number in sorted(reading.pop(column)) if number in live]
        above = [each for each in involved if each.terms[column] > 0]
        below = [each for each in involved if each.terms[column] < 0]
        if made + len(above) * len(below) > most:
            raise _NotLinear
        for combined in (_combined(one, other, column) for one in above for other in below):
            live[made] = combined
            for read in combined.terms:
                reading[read].add(made)
            made += 1
    return list(live.values())


def _split_sums(inequalities: list[_Inequality]) -> list[_Inequality]:
    """A sum of things that are not negative is at most 0 only if each is. Elimination would need 2^n rows."""
    not_negative = {c for terms, bound in inequalities for c, a in terms.items() if len(terms) == 1 and a < 0 == bound}
    split = []
    for each in inequalities:
        if each.bound == 0 and all(a > 0 and column in not_negative for column, a in each.terms.items()):
            split += [_Inequality({column: 1.0}, 0.0) for column in each.terms]
        else:
            split.append(each)
    return split


def _combined(above: _Inequality, below: _Inequality, column: int) -> _Inequality:
    one, other = 1 / above.terms[column], -1 / below.terms[column]
    terms = {}
    for read in (above.terms.keys() | below.terms.keys()) - {column}:
        first, second = one * above.terms.get(read, 0.0), other * below.terms.get(read, 0.0)
        if abs(first + second) > CANCELLED * abs(first):
            terms[read] = first + second
    return _Inequality(terms, one * above.bound + other * below.bound)


def _lines(inequalities: list[_Inequality], count: int) -> LinearConditions:
    candidates: dict[tuple[int, float], set[tuple[float, float]]] = defaultdict(set)
    for terms, bound in inequalities:
        rows = {column % count for column in terms}
        if len(rows) > 1 or (not rows and bound < 0) or bound == -np.inf:
            raise _NotLinear
        for row in rows:
            on_mean, on_std = terms.get(row, 0.0), terms.get(count + row, 0.0)
            # What cvxpy can show convex rises with each std. So one that falls is the mirror image of another.
            if on_std >= 0:
                size = abs(on_mean) or on_std
                candidates[row, np.sign(on_mean)].add((on_std / size, -bound / size))
    kept = [
        (row, sign, factor, offset)
        for (row, sign), lines in sorted(candidates.items())
        for factor, offset in sorted(lines)
        if not any(other != (factor, offset) and other[0] >= factor and other[1] >= offset for other in lines)
    ]
    rows, signs, factors, offsets = np.reshape(kept, (-1, 4)).T
    return LinearConditions(rows.astype(np.int64), signs, factors, offsets)
