"""From combiners and channels to moments, and from moments to SE. Internal: import from `cfbeam`."""
