"""The [[constraints]] tables: their stages, labels and risk budgets."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ccgym.errors import InputError
from ccgym.model.constraints import Budget, Limit
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import refuse
from ccgym.model.parsing.schema import ConstraintKeys, ScenarioKeys
from ccgym.model.parsing.tables import constraint_types
from ccgym.model.parsing.tables.constraint_context import ConstraintContext, ParsedLimit
from ccgym.model.parsing.tables.keep_out import keep_out
from ccgym.model.schedules.bounds import BoundKey, CenterKey
from ccgym.model.sizes import MAX_PLAN_ROWS, check_size
from ccgym.model.system import Outputs, System

_READERS: dict[str, Callable[[Any, ConstraintContext], Iterator[ParsedLimit]]] = {
    "box": constraint_types.box,
    "polytope": constraint_types.polytope,
    "ellipsoid": constraint_types.ellipsoid,
    "rate": constraint_types.rate,
    "stacked": constraint_types.stacked,
    "keep-out": keep_out,
}


def build_constraints(
    keys: ScenarioKeys, system: System, outputs: Outputs | None, x0: Array, u_before: Array
) -> tuple[tuple[Budget, ...], tuple[Limit, ...], list[BoundKey], list[CenterKey]]:
    """Budgets, in the order of their first rows, limits, and the keys that bound and centre them."""
    budgets: list[Budget] = []
    limits: list[Limit] = []
    bound_keys: list[BoundKey] = []
    center_keys: list[CenterKey] = []
    sharers = [table for table in keys.constraints if _shares(table)]
    shared_name = ", ".join(table.name or "" for table in sharers) if all(t.name for t in sharers) else ""
    shared: int | None = None
    every_stage = tuple(range(keys.horizon))
    row_count = 0
    for place, table in enumerate(keys.constraints):
        where = f"constraints.{place}"
        title = table.name or (f"{table.type} {place + 1}" if len(keys.constraints) > 1 else table.type)
        stages = _stages(table, where, keys.horizon) or every_stage
        context = ConstraintContext(where, title, stages, system, outputs, keys.horizon, keys.period, x0, u_before)
        found = list(_READERS[table.type](table, context))
        bound_keys += context.bound_keys
        center_keys += context.center_keys
        risk = table.risk or keys.risk
        if risk is None:
            raise InputError(f"risk: this key is required, but missing: {where} has no risk of its own")
        if not found:
            continue
        row_count += sum(len(stages) if parsed.last_step is None else 1 for parsed in found)
        check_size(where, "constraint rows over the horizon", row_count, MAX_PLAN_ROWS)
        shares = _shares(table)
        budget = shared if shares and shared is not None else len(budgets)
        if budget == len(budgets):
            name = (shared_name or "constraints") if shares else title
            budgets.append(Budget(name, risk, table.risk_per or keys.risk_per or "horizon", table.judged))
            shared = budget if shares else shared
        for parsed in found:
            parsed.bound_key.places[parsed.column] = len(limits)
            limits.append(_limit(parsed, table, context, budget))
    names, labels = _distinct([b.name for b in budgets]), _distinct([limit.label for limit in limits])
    return (
        tuple(replace(budget, name=name) for budget, name in zip(budgets, names)),
        tuple(replace(limit, label=label) for limit, label in zip(limits, labels)),
        bound_keys,
        center_keys,
    )


def _shares(table: ConstraintKeys) -> bool:
    return table.risk is None and table.risk_per is None and table.judged


def _limit(parsed: ParsedLimit, table: ConstraintKeys, context: ConstraintContext, budget: int) -> Limit:
    is_named = not table.name or parsed.keep_out or parsed.label.startswith(f"{context.title} ")
    values = parsed.bound_key.values.rows[:, parsed.column]
    first = values[np.isfinite(values)][0] - parsed.bound_key.offset[parsed.column]
    on_window = parsed.last_step is not None
    return Limit(
        label=parsed.label if is_named else f"{table.name}: {parsed.label}",
        budget=budget,
        H=parsed.H,
        bound=float(parsed.bound_key.sign * first + 0.0),
        center=parsed.center,
        stages=context.stages if parsed.last_step is None else (parsed.last_step,),
        on_window=on_window,
        tied=on_window or len(context.stages) < context.horizon,
        soft=table.soft,
        scheduled=bool((values != values[0]).any()),
        keep_out=parsed.keep_out,
    )


def _stages(table: ConstraintKeys, where: str, horizon: int) -> tuple[int, ...]:
    """Those that the table lists, if any."""
    stages = getattr(table, "stages", None) or ()
    for stage in stages:
        if not -horizon <= stage < horizon:
            refuse(f"{where}.stages", f"steps from 0 to {horizon - 1}, or back from -1 for the last", stage)
    return tuple(sorted({stage % horizon for stage in stages}))


def _distinct(names: list[str]) -> list[str]:
    """Number the repeats, so that a name in a report means one thing."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
