"""cfbeam inside your own Lightning `Trainer`. Unlike `import cfbeam`, this package loads Lightning."""

from cfbeam.lightning.data import SetupDataModule
from cfbeam.lightning.evaluation import Evaluation

__all__ = ["Evaluation", "SetupDataModule"]
