"""A run on disk: what tells it from others, and its files."""
