"""Small-scale fading: from a setup to channel vectors in many coherence blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor, nn

from cfbeam._numerics.blockwise import outer_sum, transform
from cfbeam._numerics.checks import expect, require
from cfbeam._numerics.linalg import abs2, psd_factor, safe_sqrt
from cfbeam._numerics.random import NORMAL, UNIFORM, draw_blocks, to_phasors
from cfbeam.errors import InputError, WeakSignalWarning, check_choice, check_count
from cfbeam.network.setup import Setup

_LEAST_SNR_AT_ONE_WATT = 1e-3
_PHYSICAL_UNITS = (
    "these samples are too small for channels divided by the noise, so the SE will be near 0. "
    "If they are in physical units, give SampledChannel the noise_power in watts"
)


def check_dtype(dtype: torch.dtype) -> None:
    if dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"the dtype must be complex64 or complex128, not {dtype}")


def check_vectors(name: str, x: Tensor, setup: Setup, blocks: int | None = None) -> None:
    """Raise unless `x` is complex `[B, ..., M, K, N]` on the setup's device."""
    if not isinstance(x, Tensor) or x.dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"{name} must be a complex64 or complex128 tensor, not {getattr(x, 'dtype', type(x))}")
    if x.shape[1:] != setup.los.shape or len(x) == 0 or blocks not in (None, len(x)):
        wanted = ", ".join(map(str, (blocks or "B", *setup.los.shape)))
        raise InputError(f"{name} must have shape [B, ..., M, K, N] = [{wanted}], not {list(x.shape)}")
    if x.device != setup.device:
        raise InputError(f"{name} is on {x.device}, but the setup is on {setup.device}")


@dataclass(frozen=True, eq=False)
class Channels:
    """Channel vectors with the statistics behind them.

    Attributes:
        setup: the statistics.
        h: `[B, ..., M, K, N]` complex.
        phased_los: los e^{jθ} `[B, ..., M, K, N]` if the phases are random, else None.
        from_model: whether `h` follows the setup's Gaussian model, with independent APs.
    """

    setup: Setup
    h: Tensor
    phased_los: Tensor | None = None
    from_model: bool = True

    def __post_init__(self) -> None:
        check_vectors("h", self.h, self.setup)
        if self.phased_los is not None:
            check_vectors("phased_los", self.phased_los, self.setup, len(self.h))


def fading(setup: Setup, dtype: torch.dtype) -> Callable[[Tensor, Tensor | None], Channels]:
    """The model's map from CN(0, I) draws, and the LoS phases in turns if they are random, to channels."""
    los = setup.los.to(dtype)
    if (gain := setup.uncorrelated) is None:
        root = psd_factor(setup.R.to(torch.complex128)).to(dtype)
    else:
        root = safe_sqrt(gain).to(dtype.to_real())[..., None]

    def fade(normal: Tensor, turns: Tensor | None) -> Channels:
        scattered = transform(root, normal) if gain is None else root * normal
        if turns is None:
            return Channels(setup, scattered + los)
        phased = to_phasors(turns)[..., None] * los
        return Channels(setup, scattered + phased, phased)

    return fade


class Channel(nn.Module):
    """A source of channel vectors."""

    random_phase = False
    from_model = True
    line_of_sight = True

    def restrict(self, setup: Setup) -> Setup:
        """The part of `setup` that this channel uses."""
        return setup

    def stream(
        self, setup: Setup, chunks: Sequence[int], generator: Generator | None, dtype: torch.dtype
    ) -> Iterator[Channels]:
        """Channels for a restricted setup, with `chunks` blocks at a time."""
        fade = fading(setup, dtype)
        like = setup.los.new_empty(0, dtype=dtype)
        for blocks in chunks:
            shape = (blocks, *setup.los.shape)
            normal = draw_blocks(NORMAL, shape, like, generator)
            yield fade(normal, draw_blocks(UNIFORM, shape[:-1], like, generator) if self.random_phase else None)

    def forward(
        self, setup: Setup, blocks: int, generator: Generator | None = None, dtype: torch.dtype = torch.complex64
    ) -> Channels:
        """Channels `[blocks, ..., M, K, N]`. One generator state gives the same draws in both dtypes."""
        check_count("blocks", blocks)
        check_dtype(dtype)
        setup.check()
        return next(self.stream(self.restrict(setup), [blocks], generator, dtype))


class RicianChannel(Channel):
    """h_mk = los_mk e^{jθ_mk} + CN(0, R_mk); θ is 0 (`"fixed"`) or uniform per link and block (`"random"`)."""

    def __init__(self, phase: str = "fixed") -> None:
        super().__init__()
        check_choice("phase", phase, ("fixed", "random"))
        self.random_phase = phase == "random"


class RayleighChannel(Channel):
    """h_mk ~ CN(0, R_mk). The setup's `los` is ignored."""

    line_of_sight = False

    def restrict(self, setup: Setup) -> Setup:
        return setup.replace(los=torch.zeros_like(setup.los[..., :1]).expand(setup.los.shape))


class SampledChannel(Channel):
    """Given channels `h` `[B, M, K, N]`, from ray tracing or measurement, replayed in order.

    Nothing assumes that they are Gaussian or independent across APs. `noise_power` is σ² in watts for their units.
    Without it the samples count as divided by the noise already, with a warning if they are too small for that.
    """

    from_model = False
    samples: Tensor

    def __init__(self, h: Tensor, noise_power: float | None = None) -> None:
        super().__init__()
        if not h.is_complex() or h.ndim != 4 or len(h) < 2:
            raise InputError(f"h must be complex [B, M, K, N] with at least 2 samples, not {h.dtype} {list(h.shape)}")
        require(h.isfinite(), "h contains NaN or infinity")
        if noise_power is None:
            expect(abs2(h).mean((0, 3)).max() > _LEAST_SNR_AT_ONE_WATT, _PHYSICAL_UNITS, WeakSignalWarning)
        self.noise_power = 1.0 if noise_power is None else noise_power
        # Module.to(dtype) would drop the imaginary part of a complex buffer.
        self.register_buffer("samples", torch.view_as_real(h.resolve_conj().contiguous()), persistent=False)

    def setup(self, pilots: Tensor, power: Tensor, **others: Any) -> Setup:
        """The setup whose `los` and `R` are each link's sample mean and covariance; `others` go to `Setup`."""
        parts = torch.view_as_complex(self.samples).split(256)
        mean = torch.stack([part.sum(0, dtype=torch.complex128) for part in parts]).sum(0) / len(self.samples)
        R = outer_sum(parts[0] - mean)
        for part in parts[1:]:
            R = R + outer_sum(part - mean)
        return Setup(R / len(self.samples), mean, pilots, power, noise_power=self.noise_power, **others)

    def stream(
        self, setup: Setup, chunks: Sequence[int], generator: Generator | None, dtype: torch.dtype
    ) -> Iterator[Channels]:
        if sum(chunks) > len(self.samples):
            raise InputError(f"{sum(chunks)} blocks were asked for, but there are only {len(self.samples)} samples")
        scale = (setup.noise_power / self.noise_power) ** 0.5
        for part in torch.view_as_complex(self.samples)[: sum(chunks)].split(list(chunks)):
            yield Channels(setup, (scale * part).to(setup.device, dtype), from_model=False)
