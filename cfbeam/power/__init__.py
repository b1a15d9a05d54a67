"""Uplink and downlink power policies. Internal: import from `cfbeam`."""
