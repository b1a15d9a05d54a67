"""The evaluator behind `cfbeam.evaluate`. Internal."""
