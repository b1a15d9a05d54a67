"""A setup's covariances: their check, and a form of βI that holds no N×N matrix until one is read."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cfbeam._numerics.checks import require
from cfbeam._numerics.linalg import abs2, eye
from cfbeam.errors import InputError, check_count

ROUNDING = 1e-5  # of tr R: how far R may be from Hermitian positive semidefinite


@dataclass(frozen=True, eq=False)
class Uncorrelated:
    """R_mk = β_mk I for `Setup`, from real gains `[..., M, K]` and the number of antennas N."""

    gain: Tensor
    antennas: int = 1

    def __post_init__(self) -> None:
        check_count("antennas", self.antennas)
        if not isinstance(self.gain, Tensor) or not self.gain.is_floating_point():
            raise InputError(f"gain must be a real tensor, not {getattr(self.gain, 'dtype', type(self.gain))}")

    @property
    def shape(self) -> torch.Size:
        return torch.Size((*self.gain.shape, self.antennas, self.antennas))

    @property
    def device(self) -> torch.device:
        return self.gain.device

    def no_los(self) -> Tensor:
        """Zeros `[..., M, K, N]` for the setup's `los`."""
        return self.gain.new_zeros(*self.gain.shape, 1, dtype=self.gain.dtype.to_complex()).expand(self.shape[:-1])

    def __truediv__(self, divisor: float) -> "Uncorrelated":
        return Uncorrelated(self.gain / divisor, self.antennas)


class LazyCovariance:
    """The field `Setup.R`. It takes a tensor or an `Uncorrelated`, and always reads as a tensor."""

    def __set__(self, setup: Any, value: Tensor | Uncorrelated) -> None:
        setup.__dict__["R"] = value

    def __get__(self, setup: Any, owner: type | None = None) -> Tensor:
        if setup is None:
            raise AttributeError("only a setup has an R")
        R = setup.__dict__.get("_dense", setup.__dict__["R"])
        if isinstance(R, Tensor):
            return R
        dense = (R.gain[..., None, None] * eye(R.antennas, R.gain)).to(R.gain.dtype.to_complex())
        if not R.gain.requires_grad and not dense.is_inference():  # kept, so that `R.requires_grad_()` takes effect
            setup.__dict__["_dense"] = dense
        return dense

    @staticmethod
    def stored(setup: Any) -> Tensor | Uncorrelated:
        dense = setup.__dict__.get("_dense")
        return dense if dense is not None and (dense.requires_grad or dense._version) else setup.__dict__["R"]


def check_covariance(R: Tensor) -> None:
    wide = R.detach().to(torch.complex128)
    antennas = R.shape[-1]
    size = torch.view_as_real(wide.resolve_conj()).abs().amax((-3, -2, -1))[..., None, None] * antennas
    unit = wide / size.clamp(min=1e-300)
    if not R.requires_grad:  # a finite-difference check steps off the Hermitian matrices
        require(abs2(unit - unit.mH) <= ROUNDING**2, "R is not Hermitian")
    info = torch.linalg.cholesky_ex(unit.add(eye(antennas, unit), alpha=ROUNDING)).info
    require(info == 0, "R is not positive semidefinite")
