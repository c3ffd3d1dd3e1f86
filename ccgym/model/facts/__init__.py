"""What there is to tell a user about a scenario."""
