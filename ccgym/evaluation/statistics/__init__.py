"""What is counted of episodes, and the intervals drawn from it."""
