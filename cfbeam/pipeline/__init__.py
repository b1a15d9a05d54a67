"""The stages of `Simulation`: precision, the three routes to a result, and scoring. Internal."""
