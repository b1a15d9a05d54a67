"""Flags, config keys and keywords, which are one and the same. Internal."""
