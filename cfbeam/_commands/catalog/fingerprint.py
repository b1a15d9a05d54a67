"""What identifies a model, so that a resumed run can tell that it has changed."""

import hashlib
import inspect
from contextlib import suppress

import torch
from torch import Tensor, nn


def fingerprint(model: nn.Module) -> str:
    """SHA-256 of a model's weights and plain attributes and, for a user's class, of its source."""
    digest = hashlib.sha256()
    kind = type(model)
    for name, value in model.state_dict().items():
        digest.update(name.encode())
        if isinstance(value, Tensor):
            digest.update(value.detach().cpu().resolve_conj().flatten().contiguous().view(torch.uint8).numpy().data)
    if not kind.__module__.startswith("cfbeam."):  # cfbeam's own source may change between releases
        with suppress(OSError, TypeError):  # a class typed at a prompt has no source
            digest.update(inspect.getsource(kind).encode())
    plain = {name: x for name, x in vars(model).items() if isinstance(x, int | float | str) and name[0] != "_"}
    digest.update(repr((kind.__name__, sorted((plain | {"training": False}).items()))).encode())
    return digest.hexdigest()


def source_fingerprint(part: object) -> str:
    """SHA-256 of the source of a user's function, or of an object's class."""
    with suppress(OSError, TypeError):
        return hashlib.sha256(inspect.getsource(part if inspect.isfunction(part) else type(part)).encode()).hexdigest()
    return ""
