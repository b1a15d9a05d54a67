"""Trained models on disk: plain dictionaries that load with `weights_only`."""

import importlib
from pathlib import Path
from typing import Any

import torch
from torch import nn

from cfbeam.errors import InputError
from cfbeam.io.files import atomic_file, existing
from cfbeam.learning.combiner import LearnedCombiner
from cfbeam.learning.power import LearnedPower
from cfbeam.learning.unfolded import LearnedDownlink, LearnedOLP, LearnedWMMSE

FORMAT = 1
MODELS: dict[str, type[nn.Module]] = {
    "learned": LearnedCombiner,
    "learned-power": LearnedPower,
    "learned-downlink": LearnedDownlink,
    "learned-olp": LearnedOLP,
    "learned-wmmse": LearnedWMMSE,
}


def shipped(name: str) -> Path:
    """The checkpoint that comes with cfbeam: inside the package in a wheel, beside it in a clone."""
    package = Path(__file__).parent.parent
    folder = package / "checkpoints" if (package / "checkpoints").is_dir() else package.parent / "checkpoints"
    return folder / f"{name}.pt"


def imported(name: str) -> Any:
    """What `package.module:Name` stands for, or None if the module has no such name."""
    module_name, _, attribute = name.partition(":")
    try:
        return getattr(importlib.import_module(module_name), attribute, None)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(f"cannot import {name}: {error}") from error


def model_class(name: str) -> type[nn.Module]:
    """The class of a shipped model's name, or of `package.module:Class`."""
    module_name, _, class_name = name.partition(":")
    if name not in MODELS and not class_name:
        raise InputError(f"unknown model {name!r}: give {', '.join(MODELS)} or package.module:Class")
    model = MODELS.get(name) or imported(name)
    if not (isinstance(model, type) and issubclass(model, nn.Module)):
        raise InputError(f"{module_name} has no nn.Module class named {class_name!r}")
    return model


def build_model(name: str, arguments: dict[str, Any] | None = None) -> nn.Module:
    """An untrained model."""
    model = model_class(name)
    try:
        return model(**(arguments or {}))
    except TypeError as error:
        raise InputError(f"cannot create {name}: {error}") from error


def describe(model: nn.Module) -> dict[str, Any]:
    """The entries of a checkpoint. A model's `arguments` attribute, if any, is passed to its class on loading."""
    names = {kind: name for name, kind in MODELS.items()}
    return {
        "cfbeam_format": FORMAT,
        "model": names.get(type(model), f"{type(model).__module__}:{type(model).__qualname__}"),
        "arguments": dict(getattr(model, "arguments", {})),
        "weights": {name: x.detach().cpu() for name, x in model.state_dict().items()},
    }


def save_model(model: nn.Module, path: str | Path) -> None:
    """Write a checkpoint that `load_model` and the commands' flags accept."""
    with atomic_file(Path(path)) as file:
        torch.save(describe(model), file)


def read_checkpoint(path: Path) -> dict[str, Any]:
    existing(path)
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises half a dozen types for damaged files
        raise InputError(f"{path}: not a checkpoint of plain weights, or truncated") from error
    if not isinstance(stored, dict) or not {"cfbeam_format", "model", "arguments", "weights"} <= stored.keys():
        raise InputError(f"{path}: not a cfbeam checkpoint; write one with cfbeam.save_model or cfbeam.train")
    if stored["cfbeam_format"] != FORMAT:
        raise InputError(f"{path}: checkpoint format {stored['cfbeam_format']} needs a newer cfbeam")
    return stored


def load_model(source: str | Path) -> nn.Module:
    """A trained model in evaluation mode, from a checkpoint's path or the name of a shipped one.

    Those are `learned`, `learned-power`, `learned-downlink`, `learned-olp` and `learned-wmmse`.
    The checkpoint of a user's class imports that class's module.
    """
    path = shipped(source) if isinstance(source, str) and source in MODELS else Path(source)
    stored = read_checkpoint(path)
    with torch.random.fork_rng(devices=[]):  # the initial weights are thrown away, so leave no trace of them
        model = build_model(stored["model"], stored["arguments"])
    try:
        model.load_state_dict(stored["weights"])
    except RuntimeError as error:
        raise InputError(f"{path}: the weights do not fit {stored['model']}: {' '.join(str(error).split())}") from error
    return model.eval()
