"""Training of any stage on SE: `python -m cfbeam.train`, or `train()` from Python."""

from cfbeam.train.command import main, train
from cfbeam.train.task import Trained

__all__ = ["Trained", "main", "train"]
