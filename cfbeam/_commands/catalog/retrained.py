"""Shipped models that have other weights than in a release. A run that began with the old ones still resumes."""

from functools import cache

from torch import nn

from cfbeam._commands.catalog.fingerprint import fingerprint
from cfbeam.learning.checkpoint import MODELS, load_model

# The models' names, by the fingerprints that they had in a release.
_RELEASED = {"059a9d160c0144841773f0c10a8463a736cfa50c39a4be0822cc59df248db4c0": "learned-wmmse"}


@cache
def _shipped_fingerprint(name: str) -> str:
    return fingerprint(load_model(name))


def successor(stored: str) -> str:
    """Today's fingerprint of the shipped model that had the `stored` one. Any other hash comes back as it is."""
    if stored in _RELEASED:
        return _shipped_fingerprint(_RELEASED[stored])
    return stored


def is_shipped(model: nn.Module, name: str) -> bool:
    """Whether `model` has today's shipped weights, be it by their name or by their file."""
    return type(model) is MODELS[name] and fingerprint(model) == _shipped_fingerprint(name)
