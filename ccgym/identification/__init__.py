"""From a log to a plant: its equations, its noise, and how well both are known."""
