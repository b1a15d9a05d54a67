"""cfbeam inside your own Lightning `Trainer`. Unlike `import cfbeam`, this package loads Lightning."""

from cfbeam.lightning.data import SetupDataModule

__all__ = ["SetupDataModule"]
