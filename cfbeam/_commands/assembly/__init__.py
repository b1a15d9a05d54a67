"""From options to setups and simulations, for all commands. Internal."""
