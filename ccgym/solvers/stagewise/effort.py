"""What a Newton step costs by either method, from sizes alone. Times are rough, and for one core of a server."""

PRODUCT = 3e-11  # seconds per multiplication in a product of small matrices
CALL = 3e-8  # and per call of a kernel on them
SETUP = 3e-5  # and per solve
TYPICAL_ITERATIONS = 10


def along_time(stages: float, n: float, m: float, rank: float, cones: float) -> float:
    state, control = n * (rank + 1), m * (rank + 1)
    side = state + control
    carrying = (state + side) * n * rank * (rank + n + m)
    eliminating = control * (control * control / 6 + side * state / 2)
    copying = 20 * side * state
    per_stage = PRODUCT * (carrying + eliminating + copying) + CALL * (20 + 2 * n + 2 * control)
    return stages * per_stage + PRODUCT * cones * side * side / 2


def across_rows(stages: float, n: float, m: float, width: float, cones: float) -> float:
    effects = stages * cones * n * (n + m + width / 2)
    pairs = stages * cones * cones * (2 * m + width + 1) / 4
    factorising = cones * cones * (cones + 120)
    return PRODUCT * (effects + pairs + factorising) + CALL * (15 * stages + 4 * cones)


def seconds(N: int, n: int, m: int, width: int, directions: int) -> float:
    """A solve in which rows bind all along the horizon, and half the directions are near. Fixed stds have width 0."""
    cones = directions / 2 if width else 0
    newton = min(along_time(N, n, m, min(n, N * width), cones), across_rows(N, n, m, width, cones)) if cones else 0
    recursions = N * (3 if cones else 1) * (CALL * (3 + n + m) + 3 * PRODUCT * n * (n + m) ** 2)
    return SETUP + TYPICAL_ITERATIONS * (newton + recursions + 3 * CALL * directions)
