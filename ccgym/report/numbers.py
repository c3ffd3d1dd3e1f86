"""Numbers written with the digits that their uncertainty supports, and other small pieces of text."""

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from ccgym.evaluation.statistics.intervals import ROUND_OFF, Interval

MISSING = "-"
# Two methods that solve the same problem differ by their solvers' tolerance, on every episode alike.
# A difference of costs below this share of them ranks nothing.
SOLVER_TOLERANCE = 1e-5
_SOLVER_DIGITS = 5  # that this tolerance leaves of a difference
# A number below this share of those beside it is a solver's round-off, and is shown as zero.
SOLVER_ZERO = 1e-7
# A smaller percentage has too many zeros to count.
_SMALLEST_PLAIN_POWER = -6
# The search for a lower bound ends within about a millionth of its best.
_BOUND_DIGITS = 6
_SCHEDULED_BOUND = re.compile(r"(?<=[<>]= )-?\d[\d.e+-]* to -?\d(?:[\d.e+-]*\d)?")


def plain(value: float | None, digits: int = 3) -> str:
    if value is None:
        return MISSING
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e6 else f"{value:.{digits}g}"


def rounded_down(bound: float) -> str:
    """So that the printed number is a lower bound too."""
    digits = Context(prec=_BOUND_DIGITS, rounding=ROUND_FLOOR).create_decimal(Decimal(bound))
    return f"{float(digits):.{_BOUND_DIGITS}g}"


def with_margin(interval: Interval, signed: bool = False) -> str:
    """`mean ± half the interval`, both to the margin's second digit."""
    mean = interval["mean"]
    sign = "+" if signed else ""
    if mean is None:
        return MISSING
    if interval["high"] is None or is_constant(interval):
        return f"{mean:{sign}.6g}" if mean else "0"
    margin = interval["high"] - mean
    size = math.floor(math.log10(max(abs(mean), margin)))
    power = 0 if -3 <= size < 6 else size
    decimals = max(0, 1 + power - math.floor(math.log10(margin)))
    text = f"{mean / 10.0**power:{sign}.{decimals}f} ± {margin / 10.0**power:.{decimals}f}"
    return f"({text})e{power}" if power else text


def difference_text(difference: Interval, cost: float | None) -> str:
    """The paired difference of a controller with this cost. Pairing can leave only the solvers' tolerance."""
    mean, high = difference["mean"], difference["high"]
    if mean is not None and high is not None and cost is not None:
        margin = high - mean
        # Two methods that solve the same problem differ so little, and an interval would make that look real.
        if abs(mean) + margin <= SOLVER_ZERO * abs(cost):
            return "0"
        if not is_constant(difference) and margin < SOLVER_TOLERANCE * min(abs(mean), abs(cost)):
            return "+" * (mean > 0) + plain(mean, _SOLVER_DIGITS)
    return with_margin(difference, signed=True)


def is_constant(interval: Interval) -> bool:
    """Identical episodes leave a margin of round-off alone."""
    mean, high = interval["mean"], interval["high"]
    return mean is not None and high is not None and high - mean <= ROUND_OFF * abs(mean)


def percent(share: float | None, rounding: str = ROUND_HALF_EVEN, keeps_zeros: bool = False) -> str:
    """To three digits, and 100% only if it is. A count's last zeros are dropped, as they tell nothing."""
    if share is None:
        return MISSING
    if rounding == ROUND_HALF_EVEN and 0.999 < share < 1:
        rounding = ROUND_FLOOR
    digits = Context(prec=3, rounding=rounding).create_decimal(Decimal(repr(share)) * 100).normalize()
    if keeps_zeros and share:
        digits = digits.quantize(Decimal(1).scaleb(digits.adjusted() - 2))
    return f"{digits:e}%" if digits and digits.adjusted() < _SMALLEST_PLAIN_POWER else f"{digits:f}%"


def allowance(risk: float) -> str:
    """A risk that the user chose, which has no uncertainty to round to."""
    return f"{100 * risk:.6g}%"


def percent_range(low: float | None, high: float | None) -> str:
    """Rounded outwards, so that the verdict can be read off it."""
    if low is None:
        return MISSING
    return f"{percent(low, ROUND_FLOOR)[:-1]} to {percent(high, ROUND_CEILING)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def with_schedules(text: str) -> str:
    """A label gives a moving bound by its range, as in "room >= 18 to 22". Readers are told that it is a schedule."""
    return _SCHEDULED_BOUND.sub(r"schedule (\g<0>)", text)
