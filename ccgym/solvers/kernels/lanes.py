"""The former names of `simd`, for the modules that still import them."""

from ccgym.solvers.kernels.simd import WIDTH as LANES
from ccgym.solvers.kernels.simd import load_whole, plus, store_whole, view, zeros

__all__ = ["LANES", "load_whole", "plus", "store_whole", "view", "zeros"]
