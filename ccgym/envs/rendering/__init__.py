"""What `render()` shows."""
