"""Users' modules that read large-scale gains and know nothing else of cfbeam."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from cfbeam._numerics.checks import require
from cfbeam._numerics.random import Generators
from cfbeam.errors import InputError
from cfbeam.network.clusters import Clustering
from cfbeam.network.pilots import PilotAssignment
from cfbeam.network.setup import Setup


def call_on_gains(module: nn.Module, setup: Setup) -> Any:
    """`module(gain)` for the gains over the noise `[..., M, K]`, in the precision of its weights.

    If its `forward` has a parameter `tau_p`, `pilots` or `serving`, it gets that too.
    """
    dtype = next((x.dtype for x in module.parameters() if x.is_floating_point()), torch.get_default_dtype())
    offered = {"tau_p": setup.tau_p, "pilots": setup.pilots, "serving": setup.served}
    extras = {name: offered[name] for name in list(inspect.signature(module.forward).parameters)[1:] if name in offered}
    return module((setup.gain / setup.noise_power).to(dtype), **extras)


def _found(output: Any) -> str:
    return f"{output.dtype} {list(output.shape)}" if isinstance(output, Tensor) else type(output).__name__


def checked_pilots(pilots: Any, setup: Setup) -> Tensor:
    shape = tuple(setup.power.shape)
    what = "a pilot assignment"
    if isinstance(pilots, Tensor) and pilots.is_floating_point() and pilots.shape == (*shape, setup.tau_p):
        sums_to_one = ((pilots.sum(-1) - 1).abs() < 1e-3) & (pilots >= 0).all(-1)
        require(sums_to_one, f"{what} returned NaN, or probabilities that are negative or do not add up to 1")
        return pilots.double()
    if not isinstance(pilots, Tensor) or pilots.shape != shape or pilots.is_floating_point() or pilots.is_complex():
        wanted = f"integers of shape [..., K] = {list(shape)}, or probabilities [..., K, {setup.tau_p}]"
        raise InputError(f"{what} must return {wanted}, not {_found(pilots)}")
    in_range = (pilots >= 0) & (pilots < setup.tau_p)
    require(
        in_range, f"{what} returned a pilot index out of range: tau_p = {setup.tau_p} allows 0 to {setup.tau_p - 1}"
    )
    return pilots.long().clamp(0, setup.tau_p - 1)  # the check may be read later


def checked_serving(serving: Any, setup: Setup) -> Tensor | None:
    if serving is None:
        return None
    shape = setup.los.shape[:-1]
    if not isinstance(serving, Tensor) or serving.shape != shape or serving.is_complex():
        raise InputError(
            f"a clustering must return bools or probabilities [..., M, K] = {list(shape)}, not {_found(serving)}"
        )
    require((serving >= 0) & (serving <= 1), "a clustering returned NaN, or a value outside 0 to 1")
    return serving.double() if serving.is_floating_point() else serving.bool()


class PlainPilots(PilotAssignment):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, setup: Setup, generator: Generators = None) -> Tensor:
        return call_on_gains(self.module, setup)


class PlainClustering(Clustering):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, setup: Setup) -> Tensor:
        return call_on_gains(self.module, setup)
