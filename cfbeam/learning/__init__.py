"""Learned combiners and power control, their checkpoints and their training. Internal: import from `cfbeam`."""
