"""Random streams, and draws that are the same numbers in single and double precision."""

import math
import zlib
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Generator, Tensor


def derive_seed(seed: int, purpose: str, index: int = 0) -> int:
    """An independent seed for each (seed, purpose, index), the same in every process."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), index))
    return int(sequence.generate_state(1, np.uint64)[0] >> 1)


def seeded(seed: int, device: torch.device | str = "cpu") -> Generator:
    device = torch.device(device)
    return Generator(device if device.type == "cuda" else "cpu").manual_seed(seed)


def draw_seed(generator: Generator | None) -> int:
    device = generator.device if generator is not None else "cpu"
    return int(torch.randint(2**62, (), generator=generator, device=device))


def _draw(
    sampler: Callable[..., Tensor], shape: Sequence[int], dtype: torch.dtype, like: Tensor, generator: Generator | None
) -> Tensor:
    device = like.device if generator is None else generator.device
    # Blocks come first in the shape but last in memory, where the per-block kernels want them.
    draws = sampler(*shape[1:], shape[0], dtype=dtype, device=device, generator=generator)
    return draws.to(like.device).movedim(-1, 0)


def gaussian(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    """CN(0, 1) draws `[B, ...]` with the dtype and device of `like`."""
    return _draw(torch.randn, shape, torch.complex64, like, generator).to(like.dtype)


def phasors(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    """exp(jθ) `[B, ...]` for uniform θ, with the dtype and device of `like`."""
    angle = _draw(torch.rand, shape, torch.float32, like, generator).to(like.dtype.to_real()).mul_(2 * math.pi)
    return torch.complex(angle.cos(), angle.sin())
