"""The solver for short horizons and terms across stages. docs/solver.md derives it."""
