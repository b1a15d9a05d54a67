"""What sets a real network apart from an ideal one. Internal: import from `cfbeam`."""
