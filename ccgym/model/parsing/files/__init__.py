"""Data files that a scenario names."""
