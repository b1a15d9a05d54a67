"""The trainer behind `cfbeam.train`. Internal."""
