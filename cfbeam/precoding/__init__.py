"""Per-block downlink precoders as modules. Internal: import from `cfbeam`."""
