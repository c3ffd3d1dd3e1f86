"""The HTML page, and what only it says."""
