"""A plugin's own conditions, with cones only for the stds that matter.

Clarabel's time goes into the cones. A condition that cvxpy can show convex only tightens as a std grows, so taking a
std at its least relaxes the problem. If the answer then meets the conditions at its true stds, it is the optimum.
"""

import numpy as np

from ccgym.model.linalg import Array
from ccgym.solvers.conic.program import Program, Task, compiled
from ccgym.solvers.conic.symbols import Symbols
from ccgym.solvers.forms import OPTIMAL, Conditions
from ccgym.solvers.policies import Answer

LEAST_ENTRIES = 1000  # of all cones together. Below this, trying which matter takes longer than solving with all


def solve(conditions: Conditions | None, task: Task) -> Answer:
    horizon, offset = task.batch.horizon, task.batch.offsets[task.b]
    lifting = horizon.lifting

    def make(symbols: Symbols) -> Program:
        return Program(symbols, conditions.state(symbols) if conditions else [])

    def program(coned: Array | None) -> Program:
        return compiled(task, conditions and conditions.key, make, None if coned is None or coned.all() else coned)

    whole = program(None)  # which shows that the conditions are convex. It is compiled only if it is solved
    is_large = np.count_nonzero(lifting.steerable) * lifting.width > LEAST_ENTRIES
    if not (is_large and whole.can_be_checked and horizon.base_is_cheapest and task.fixed_V is None):
        return whole.solve(task, offset)

    coned = ~lifting.steerable
    relaxed = program(coned)
    relaxed.prepare(task, offset)
    relaxed.go_to_base()
    coned = coned | _that_matter(relaxed, np.zeros(lifting.causal.shape))
    while True:
        relaxed = program(coned)
        answer = relaxed.solve(task, offset)
        if answer.status != OPTIMAL or not (more := _that_matter(relaxed, answer.V)).any():
            return answer
        coned = coned | more


def _that_matter(program: Program, V: Array) -> Array:
    """The directions whose true stds break a condition at the variables' values.

    A limit joins at all its steps, so that few programs are ever compiled.
    """
    symbols, layout = program.symbols, program.symbols.layout
    if symbols.assumed_std is None:
        return symbols.assumed
    least, true = symbols.lifting.hidden_std, symbols.lifting.stds(V)

    def violations(directions: Array | bool) -> Array:
        assert symbols.assumed_std is not None
        symbols.assumed_std.value = np.where(directions, true, least)
        return program.violations()

    found, before = np.zeros_like(symbols.assumed), violations(False)
    if np.all(violations(True) <= before):
        return found
    untried = symbols.assumed.copy()
    while untried.any():
        number = layout.numbers[np.argmax(untried[layout.direction])]
        of_limit = np.isin(np.arange(len(found)), layout.direction[layout.numbers[: layout.count] == number])
        if np.any(violations(of_limit) > before):
            found |= of_limit & untried
        untried &= ~of_limit
    return found if found.any() else symbols.assumed
