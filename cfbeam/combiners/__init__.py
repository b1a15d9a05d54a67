"""Receive combiners, which also serve as precoders. Internal: import from `cfbeam`."""
