"""The trainer's options."""

from dataclasses import dataclass

from cfbeam.runs.options import Options, option
from cfbeam.runs.values import as_typed, one_of, real, whole
from cfbeam.simulation import LINKS
from cfbeam.training.objectives import OBJECTIVES


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(Options):
    model: str = option(
        "learned", as_typed, "processing", "learned, learned-power, package.module:Class, or a checkpoint to start from"
    )
    objective: str = option("sum-se", one_of(OBJECTIVES), "processing", ", ".join(OBJECTIVES))
    link: str = option("uplink", one_of(LINKS), "processing", ", ".join(LINKS))
    combiner: str | None = option(None, as_typed, "processing", "the scheme under a power model (default: l-mmse)")
    baselines: tuple[str, ...] = option(
        (), as_typed, "processing", "reference lines (default: l-mmse gsli-mmse team-mmse, or full fractional max-min)"
    )
    steps: int = option(1000, whole(), "run", "optimiser steps")
    batch: int = option(1, whole(), "run", "setups per step and process")
    realizations: int = option(128, whole(), "run", "coherence blocks per training setup")
    learning_rate: float = option(3e-3, real, "run", "Adam's peak rate, between a short rise and a cosine fall")
    validation_setups: int = option(12, whole(), "run", "held-out setups")
    validate_every: int = option(100, whole(), "run", "steps between validations and checkpoints")
