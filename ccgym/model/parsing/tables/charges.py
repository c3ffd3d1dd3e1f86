"""The [[cost.charges]] tables."""

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.cost import Charge
from ccgym.model.linalg import Array
from ccgym.model.parsing.arrays import refuse, schedule, shown
from ccgym.model.parsing.schema import ChargeKeys
from ccgym.model.system import Outputs, System


def build_charge(keys: ChargeKeys, place: int, system: System, outputs: Outputs | None, period: int | None) -> Charge:
    where = f"cost.charges.{place}"
    sides = [side for side in ("above", "below") if getattr(keys, side) is not None]
    if len(sides) != 1:
        refuse(where, "exactly one of above and below (a band takes two charges)", " and ".join(sides) or "none")
    side, on = sides[0], keys.on.strip()
    threshold = schedule(f"{where}.{side}", getattr(keys, side), 1, period)
    price = schedule(f"{where}.price", keys.price, 1, period)
    check_price(f"{where}.price", price)
    row, offset = _signal(f"{where}.on", on, system, outputs)
    return Charge(f"charges.{place}", on, row, offset, side, keys.over, threshold, price)


def check_price(key: str, price: Array) -> None:
    if price.min() < 0:
        refuse(key, "0 or more, as a negative charge is not convex (u_price and x_price may be)", shown(price.min()))


def _signal(key: str, name: str, system: System, outputs: Outputs | None) -> tuple[Array, float]:
    """Its row on (x, u), and its offset."""
    variables, of_outputs = system.states + system.inputs, outputs.names if outputs else ()
    if name not in variables + of_outputs:
        raise InputError(f"{key}: unknown state, input or output {name!r}; {suggestion(name, variables + of_outputs)}")
    row = np.array([float(variable == name) for variable in variables])
    if outputs is None or name not in of_outputs:
        return row, 0.0
    k = of_outputs.index(name)
    of_output, offset = np.concatenate([outputs.C[k], outputs.D[k]]), float(outputs.offset[k])
    if name in variables and (offset or not np.array_equal(row, of_output)):
        refuse(key, "a name with one meaning", f"{name!r}, which is an output and also another state or input")
    return of_output, offset
