"""The optimum without the rows, in NumPy: `lqg` itself, the nominal path, and the coordinates of the conic solver."""
