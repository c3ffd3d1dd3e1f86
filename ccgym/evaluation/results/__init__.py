"""What a run gave, in memory or read back from its folder."""
