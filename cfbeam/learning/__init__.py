"""Learned combiners, precoders and power policies, and their checkpoints. Import them from `cfbeam`."""
