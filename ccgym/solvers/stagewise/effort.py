"""The time of a Newton step by either method, from sizes alone. Times are rough, and for one core of a server."""

PRODUCT = 3e-11  # seconds per multiplication in a product of small matrices
CALL = 3e-8  # and per call of a kernel on them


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
