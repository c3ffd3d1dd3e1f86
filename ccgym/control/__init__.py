"""What plugins see, and the receding-horizon loop with its fallback."""
