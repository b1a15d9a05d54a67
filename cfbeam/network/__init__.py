"""Scenarios and the setups that they produce. Internal: import from `cfbeam`."""
