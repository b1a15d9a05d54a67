"""The sections of the benchmark. Each is a function that takes a `Bench` and prints its figures."""
