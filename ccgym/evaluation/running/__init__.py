"""Getting episodes run, in this process or in others."""
