"""The names that users type, and the modules that they stand for."""

import hashlib
import inspect
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from cfbeam.channels import Channel, RayleighChannel, RicianChannel
from cfbeam.combiners.centralized import CentralizedMMSE, PartialMMSE, PartialRZF
from cfbeam.combiners.gsli import GSLIMMSE
from cfbeam.combiners.local import LocalMMSE, LocalPartialMMSE, LocalRZF, MaximumRatio
from cfbeam.combiners.obe import DistributedOBE
from cfbeam.combiners.team import FixedAlphaMMSE, TeamMMSE
from cfbeam.errors import InputError, unknown
from cfbeam.estimators.linear import (
    Estimator,
    LeastSquaresEstimator,
    MMSEEstimator,
    PerfectEstimator,
    PhaseUnawareEstimator,
)
from cfbeam.learning.checkpoint import MODELS, build_model, load_model
from cfbeam.power.downlink import SPLITS, DownlinkPower, DualityPower, PowerSplit
from cfbeam.power.downlink_search import MaxMinDownlink, SumSEDownlink
from cfbeam.power.uplink import FractionalPower, MaxMinPower, SumSEPower, UplinkPower

CHANNELS: dict[str, Callable[[], Channel]] = {
    "rician-fixed": partial(RicianChannel, "fixed"),
    "rician-random": partial(RicianChannel, "random"),
    "rayleigh": RayleighChannel,
}
ESTIMATORS: dict[str, Callable[[], Estimator]] = {
    "mmse": MMSEEstimator,
    "phase-unaware": PhaseUnawareEstimator,
    "ls": LeastSquaresEstimator,
    "perfect": PerfectEstimator,
}
SCHEMES: dict[str, Callable[[], nn.Module]] = {
    "c-mmse": CentralizedMMSE,
    "l-mmse": LocalMMSE,
    "gsli-mmse": GSLIMMSE,
    "team-mmse": TeamMMSE,
    "fixed-alpha": FixedAlphaMMSE,
    "learned": partial(load_model, "learned"),
    "mr": MaximumRatio,
    "obe": DistributedOBE,
    "l-rzf": LocalRZF,
    "lp-mmse": LocalPartialMMSE,
    "p-mmse": PartialMMSE,
    "p-rzf": PartialRZF,
    "c-mr": partial(MaximumRatio, local=False),
}
UPLINK_POWERS: dict[str, Callable[[], nn.Module]] = {
    "fractional": FractionalPower,
    "max-min": MaxMinPower,
    "sum-se": SumSEPower,
    "learned": partial(load_model, "learned-power"),
}
DOWNLINK_POWERS: dict[str, Callable[[], DownlinkPower]] = {
    **{rule: partial(PowerSplit, rule) for rule in SPLITS},
    "duality": DualityPower,
    "max-min": MaxMinDownlink,
    "sum-se": SumSEDownlink,
}


def is_checkpoint(name: str) -> bool:
    return name.lower() not in MODELS and (name.lower().endswith((".pt", ".pth", ".ckpt")) or os.path.isfile(name))


def fresh_model(name: str, seed: int) -> nn.Module:
    """An untrained model whose weights are the same in every process and after every restart."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return build_model(name.lower() if name.lower() in MODELS else name)


def _users_model(what: str, name: str, built_in: list[str]) -> nn.Module:
    if is_checkpoint(name):
        return load_model(Path(name))
    if ":" in name:
        return fresh_model(name, 0).eval()
    raise unknown(what, name, built_in)


def scheme(name: str) -> nn.Module:
    """The combiner for a built-in name, a checkpoint's path or `package.module:Class`."""
    if name.lower() in SCHEMES:
        return SCHEMES[name.lower()]()
    model = _users_model("scheme", name, list(SCHEMES))
    if isinstance(model, UplinkPower):
        raise InputError(f"{name} is a power policy, not a scheme; give it to --uplink-power")
    return model


def uplink_power(name: str) -> nn.Module | None:
    """The policy for a name as in `scheme`, or None for full power."""
    if name.lower() == "full":
        return None
    if name.lower() in UPLINK_POWERS:
        return UPLINK_POWERS[name.lower()]()
    model = _users_model("uplink power policy", name, ["full", *UPLINK_POWERS])
    if not isinstance(model, UplinkPower):
        raise InputError(f"{name} is not a subclass of cfbeam.UplinkPower, so it is no uplink power policy")
    return model


def fingerprint(model: nn.Module) -> str:
    """SHA-256 of a model's weights and plain attributes and, for a user's class, of its source."""
    digest, kind = hashlib.sha256(), type(model)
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
