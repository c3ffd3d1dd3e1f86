"""Compiled algebra for the solver, and how it is compiled and kept on disk."""
