"""The search for good multipliers. A fault here can lower the floor, but cannot make it false."""
