"""What every combiner is."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from cfbeam.channels.vectors import check_vectors
from cfbeam.combiners.hooks import Hooks
from cfbeam.errors import InputError
from cfbeam.estimators.statistics import Estimate, Statistics

Module = TypeVar("Module", bound=nn.Module)


class Combiner(Hooks, nn.Module):
    """Maps estimates to combining vectors v_mk, both `[B, ..., M, K, N]`.

    A subclass writes `combine`, and `prepare` if part of its work depends on the statistics alone. Vectors of
    APs that do not serve a UE are set to 0 afterwards.

    Attributes:
        local: whether v_mk depends on AP m's estimates only. Local schemes are decoded with LSFD.
        whitened: whether `combine` returns L_mᴴ v_mk, the combiner for `csi.white`.
    """

    local: bool = False
    whitened: bool = False

    def prepare(self, statistics: Statistics) -> Any:
        """The work done once per setup; `combine` gets the result."""
        return None

    def combine(self, csi: Estimate, prepared: Any) -> Tensor:
        """The work done in every block. By default, `prepared` is a form that knows its own vectors."""
        if not hasattr(prepared, "vectors"):
            raise NotImplementedError
        return prepared.vectors(csi.white)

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
        try:
            return self.module(csi)
        except (AttributeError, TypeError) as error:
            if "Estimate" in str(error):
                error.add_note("A combiner gets an Estimate, whose tensor is .h_hat. Wrap a precoder in as_precoder.")
            raise


def inherits(module: object, base: type, *methods: str) -> bool:
    """Whether `module` has `base`'s own `methods`. A shortcut for `base` holds for a subclass only then."""
    return all(getattr(getattr(module, name, None), "__func__", None) is getattr(base, name) for name in methods)


def as_combiner(module: nn.Module) -> Combiner:
    """Any module whose `forward(csi)` returns v, as a `Combiner`."""
    if not isinstance(module, nn.Module):
        raise InputError(f"a combiner must be an nn.Module instance, not {module!r}")
    return module if isinstance(module, Combiner) and type(module).forward is Combiner.forward else _PlainModule(module)


def for_dtype(combiner: Module, dtype: torch.dtype) -> Module:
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
