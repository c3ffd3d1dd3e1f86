"""From each checked table to its part of a scenario."""
