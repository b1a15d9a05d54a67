"""What every precoder is, and how any module from channels to G becomes one."""

import inspect

import torch
from torch import Tensor, nn

from cfbeam._declarations import Adapter, Fact
from cfbeam.errors import InputError
from cfbeam.functional.arguments import Real, check_vectors
from cfbeam.functional.precoders import Scaled

CERTIFIED = Fact("certified", describes=("forward",))


class Precoder(nn.Module):
    """Maps one block's channels to precoding vectors, both `[..., M, K, N]`, within every AP's power limit.

    The arguments are those of the functions in `cfbeam.functional`. A subclass may write `forward(h)` alone; it is
    then called as `as_precoder` describes.
    """

    def forward(
        self,
        h: Tensor,
        ap_power: Real = 1.0,
        noise_power: Real = 1.0,
        *,
        error_cov: Tensor | None = None,
        serving: Tensor | None = None,
    ) -> Tensor:
        """The precoding vectors G `[..., M, K, N]`.

        Args:
            h: the channels or their estimates, complex `[..., M, K, N]`.
            ap_power: each AP's limit on Σ_k ‖g_mk‖².
            noise_power: σ², in the same unit.
            error_cov: the covariances of the estimation errors, `[..., M, K, N, N]`; None if `h` is exact.
            serving: bool `[..., M, K]`, whether AP m serves UE k; None if all do.
        """
        raise NotImplementedError


class _PlainPrecoder(Adapter, Precoder):
    def forward(
        self,
        h: Tensor,
        ap_power: Real = 1.0,
        noise_power: Real = 1.0,
        *,
        error_cov: Tensor | None = None,
        serving: Tensor | None = None,
    ) -> Tensor:
        given = Scaled(h, ap_power, noise_power, None, serving)
        wide = any(weights.dtype in (torch.float64, torch.complex128) for weights in self.module.parameters())
        channels = given.problem.h.to(torch.complex128 if wide else h.dtype)
        G = self.module(channels)
        check_vectors("a precoder's output", G)
        if G.shape != channels.shape:
            raise InputError(
                f"a precoder's output must have shape [S, M, K, N] = {list(channels.shape)}, not {list(G.shape)}"
            )
        if given.problem.serving is not None:
            G = G * given.problem.serving[..., None]
        return given.restore(G)


def as_precoder(module: nn.Module) -> Precoder:
    """Any module from channels to G, both complex `[S, M, K, N]`, as a `Precoder`.

    It gets channels that are scaled so that the noise power and every AP's limit are 1. Where it breaks a limit,
    `Simulation` scales that block's whole G back.

    Args:
        module: its `forward(h)` returns G. A `Precoder` that takes all the arguments is returned as it is.

    Returns:
        A `Precoder` that takes any batch axes and any units.

    Examples:
        >>> import cfbeam, torch
        >>> conjugate_beamforming = cfbeam.as_precoder(torch.nn.Identity())
        >>> h = torch.randn(4, 3, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
        >>> conjugate_beamforming(h, ap_power=0.2).shape
        torch.Size([4, 3, 2])
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"a precoder must be an nn.Module instance, not {module!r}")
    if isinstance(module, Precoder) and _takes_all_arguments(module):
        return module
    return _PlainPrecoder(module)


def _takes_all_arguments(precoder: Precoder) -> bool:
    parameters = inspect.signature(precoder.forward).parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    return "error_cov" in parameters or {inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD} <= kinds
