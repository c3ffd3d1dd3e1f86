"""Scalar functions of the standard normal law, in a form that the structured solver can compile."""

import math

CERTAIN_STDS = 9.0  # a row this far inside breaks with a probability of 1e-19, and needs no share of any risk
LEAST_TAIL = 1e-150  # whose square, which second derivatives divide by, is still a double


def density(x: float) -> float:
    return math.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def tail(x: float) -> float:
    """P(Z > x)."""
    return math.erfc(x / math.sqrt(2)) / 2


def expected_excess(x: float) -> float:
    """E max(Z - x, 0)."""
    return density(x) - x * tail(x)


def quantile(share: float) -> tuple[float, float, float]:
    """The x with P(Z > x) = share, and its two derivatives. Past 0.5 its tangent, which is convex and safe."""
    if share >= 0.5:
        return (0.5 - share) / density(0.0), -1 / density(0.0), 0.0
    share = max(share, LEAST_TAIL)
    root = math.sqrt(-2 * math.log(share))
    x = root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))  # Hastings, to 0.003
    for _ in range(2):  # Halley's method
        step = (tail(x) - share) / density(x)
        x += step / (1 - x * step / 2)
    return x, -1 / density(x), x / density(x) ** 2
