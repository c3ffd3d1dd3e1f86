"""What a Newton step costs by either method, from sizes alone. Only the ratios of these times matter."""

# Seconds per multiplication in a product of small matrices, and per call of a kernel on them.
PRODUCT = 3e-11
CALL = 3e-8
TYPICAL_ITERATIONS = 14


def along_time(stages: float, n: float, m: float, rank: float, cones: float) -> float:
    state, control = n * (rank + 1), m * (rank + 1)
    side = state + control
    carrying = (state + side) * n * rank * (rank + n + m)
    eliminating = control * (control**2 / 6 + side * state / 2)
    moving = 20 * side * state
    return stages * (PRODUCT * (carrying + eliminating + moving) + CALL * (30 + 2 * n + 2 * control)) + (
        PRODUCT * cones * side**2 / 2
    )


def across_rows(stages: float, n: float, m: float, width: float, cones: float) -> float:
    effects = stages * cones * n * (n + m + width / 2)
    pairs = stages * cones**2 * (2 * m + width + 1) / 5
    return PRODUCT * (effects + pairs + cones**3 + 100 * cones**2) + CALL * (15 * stages + 4 * cones)


def seconds(N: int, n: int, m: int, width: int, directions: int) -> float:
    """A rough time for a solve in which rows bind all along the horizon, and half the directions are near."""
    cones = directions / 2 if width else 0
    newton = min(along_time(N, n, m, min(n, N * width), cones), across_rows(N, n, m, width, cones))
    recursions = N * (CALL * (20 + 5 * (n + m)) + 12 * PRODUCT * n * (n + m) ** 2)
    return TYPICAL_ITERATIONS * (newton + recursions + 6 * CALL * directions)
