"""What every combiner is."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cfbeam.channels import check_vectors
from cfbeam.errors import InputError
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.network.setup import Setup


class MMSETerms(NamedTuple):
    """What an exact centralised MMSE combiner knows about its output without applying its vectors."""

    error: Tensor  # e_k = MSE_k / p_k  [B, ..., K]
    gains: Tensor | None  # v_kᴴĥ_l  [B, ..., K, K]
    white: Tensor | None  # the whitened vectors  [B, ..., M, K, N]


class Combiner(nn.Module):
    """Maps estimates to combining vectors v_mk, both `[B, ..., M, K, N]`.

    A subclass writes `combine`, and `prepare` if part of its work depends on the statistics alone. Vectors of
    APs that do not serve a UE are set to 0 afterwards.

    Attributes:
        local: whether v_mk depends on AP m's estimates only. Local schemes are decoded with LSFD.
        whitened: whether `combine` returns L_mᴴ v_mk, the combiner for `csi.white`.
    """

    local: bool = False
    whitened: bool = False

    def __init_subclass__(cls) -> None:
        """A class that changes the vectors does not inherit shortcuts, which would score its parent's instead."""
        super().__init_subclass__()
        for shortcut in ("mmse_terms", "local_prior"):
            newest = next(vars(base) for base in cls.__mro__ if vars(base).keys() & {"prepare", "combine", shortcut})
            if shortcut not in newest:
                setattr(cls, shortcut, getattr(Combiner, shortcut))

    def prepare(self, statistics: Statistics) -> Any:
        """The work done once per setup; `combine` gets the result."""
        return None

    def combine(self, csi: Estimate, prepared: Any) -> Tensor:
        """The work done in every block."""
        raise NotImplementedError

    def multiplications(self, setup: Setup) -> float | None:
        """Complex multiplications per block for the whole network's vectors, or None if unknown."""
        return None

    def shared_statistics(self, setup: Setup) -> float:
        """Complex scalars per setup that cross the fronthaul so that the vectors can be formed."""
        return 0 if self.local else setup.aps * setup.ues * setup.antennas * (setup.antennas + 3) / 2

    def workspace(self, aps: int, ues: int, antennas: int) -> int:
        """Complex numbers held at once beyond what every scheme needs, for the estimate of a run's memory."""
        return 0

    def dynamic_range(self, statistics: Statistics) -> Tensor:
        """By how much this combiner can amplify rounding errors; it decides whether complex64 will do."""
        return statistics.dynamic_range

    def mmse_terms(self, csi: Estimate, prepared: Any, vectors: bool) -> MMSETerms | None:
        """A shortcut for combiners that minimise the network-wide MSE; `gains` and `white` only if `vectors`."""
        return None

    def local_prior(self, prepared: Any) -> Tensor | None:
        """A shortcut for combiners of the form (W_m + Ĥ_m S_m Ĥ_mᴴ)⁻¹ Ĥ_m S_m: S_m, or its real diagonal."""
        return None

    def forward(self, csi: Estimate) -> Tensor:
        """v `[B, ..., M, K, N]`."""
        if not isinstance(csi, Estimate):
            raise InputError(f"a combiner takes an estimator's output, not {type(csi).__name__}")
        v = _served_vectors(self, csi, self.prepare(csi.statistics))
        return csi.statistics.unwhiten_combiner(v) if self.whitened else v


class _PlainModule(Combiner):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        self.local = bool(getattr(module, "local", False))

    def combine(self, csi: Estimate, prepared: None) -> Tensor:
        return self.module(csi)


def as_combiner(module: nn.Module) -> Combiner:
    """Any module whose `forward(csi)` returns v, as a `Combiner`."""
    if not isinstance(module, nn.Module):
        raise InputError(f"a combiner must be an nn.Module instance, not {module!r}")
    return module if isinstance(module, Combiner) and type(module).forward is Combiner.forward else _PlainModule(module)


def for_dtype(combiner: Combiner, dtype: torch.dtype) -> Combiner:
    """`combiner`, or for complex128 a copy with widened weights through which gradients reach the originals."""
    wider = {torch.float32: torch.float64, torch.complex64: torch.complex128}
    narrow = [x for x in (*combiner.parameters(), *combiner.buffers()) if x.dtype in wider]
    if dtype == torch.complex64 or not narrow:
        return combiner
    return copy.deepcopy(combiner, {id(x): x.to(wider[x.dtype]) for x in narrow})


def _served_vectors(combiner: Combiner, csi: Estimate, prepared: Any) -> Tensor:
    v = combiner.combine(csi, prepared)
    check_vectors("a combiner's output", v, csi.setup, csi.blocks)
    v = v.to(csi.statistics.dtype).resolve_conj()  # a product with the double-precision statistics comes out wider
    return v if csi.setup.serving is None else v * csi.setup.serving[..., None]


def white_vectors(combiner: Combiner, csi: Estimate, prepared: Any) -> Tensor:
    """L_mᴴ v_mk, zero where AP m does not serve UE k."""
    v = _served_vectors(combiner, csi, prepared)
    return v if combiner.whitened else csi.statistics.whiten_combiner(v)
