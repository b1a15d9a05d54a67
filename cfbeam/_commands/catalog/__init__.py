"""The names that users type, and the modules that they stand for. Internal."""
