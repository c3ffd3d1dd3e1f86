"""How long the condensed solver takes, from sizes alone."""

# Fitted to closed loops of `separation` on the built-in scenarios. Only the ratio to the stagewise estimate matters.
ITERATIONS = 11
FLOPS_PER_SECOND = 3e10
SECONDS_PER_ENTRY = 1e-8  # of the cones' vectors, which each iteration passes over many times


def seconds(N: int, m: int, width: int, near: float) -> float:
    """Of a solve with this many directions near their bounds. Fixed stds have width 0."""
    inputs, noise, cones = N * m, N * width, near if width else 0
    flops = 12 * cones * inputs * noise + cones**2 * N * (inputs + 4) + near * inputs**2 + (2 * cones + inputs) ** 3
    return ITERATIONS * (flops / FLOPS_PER_SECOND + cones * noise * SECONDS_PER_ENTRY)
