"""Channel estimators, their statistics and streams of estimates. Internal: import from `cfbeam`."""
