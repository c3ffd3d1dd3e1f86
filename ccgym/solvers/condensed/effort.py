"""How long the condensed solver takes, from sizes alone."""

# Fitted to `separation` on the built-in scenarios. Only the ratio to the stagewise solver's estimate matters.
ITERATIONS = 11
FLOPS_PER_SECOND = 1.5e10
SECONDS_PER_ENTRY = 2e-8  # of the cones' vectors, which each iteration passes over many times


def seconds(N: int, states: int, m: int, width: int, directions: int) -> float:
    """Of a solve in which half of the directions are near their bounds."""
    inputs, noise, cones = N * m, N * width, directions / 2
    flops = 12 * cones * inputs * noise + cones**2 * N * (inputs + 4) + (2 * cones + inputs) ** 3
    return ITERATIONS * (flops / FLOPS_PER_SECOND + cones * noise * SECONDS_PER_ENTRY)
