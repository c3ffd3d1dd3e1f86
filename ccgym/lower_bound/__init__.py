"""A lower bound on every controller's expected cost of an episode. docs/bound.md has the derivation."""
