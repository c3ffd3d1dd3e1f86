"""The search for good multipliers. A fault here can weaken the bound, but cannot make it false."""
