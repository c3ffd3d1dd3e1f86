"""Data files that a scenario names, and tables that it is given."""
