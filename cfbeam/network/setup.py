"""One network's large-scale statistics, or a batch of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from cfbeam.errors import InputError, check_count
from cfbeam.numerics.linalg import abs2, eye, require, safe_divide, trace

ROUNDING = 1e-5  # of tr R: how far R may be from Hermitian positive semidefinite
AP_POWER_PER_UE = 0.2  # watts, the paper's downlink budget
_TENSORS = ("R", "los", "pilots", "power", "pilot_power", "serving", "ap_positions", "ue_positions")


def check_pilot_length(tau_p: int, tau_c: int) -> None:
    check_count("tau_p", tau_p)
    check_count("tau_c", tau_c)
    if tau_p >= tau_c:
        raise InputError(f"tau_p = {tau_p} pilots leave no data symbols in a block of tau_c = {tau_c}")


@dataclass(frozen=True, eq=False)
class Setup:
    """The statistics of h_mk = los_mk e^{jθ} + CN(0, R_mk), for M APs with N antennas and K UEs.

    `...` is any batch of setups; every tensor but `R` may leave it out.

    Attributes:
        R: `[..., M, K, N, N]` complex, the covariance of the scattered part.
        los: `[..., M, K, N]` complex, the line-of-sight part.
        pilots: `[..., K]` integers from 0 to `tau_p` − 1.
        power: `[..., K]` uplink data power in watts, and the limit under power control.
        noise_power: σ² in watts; 1 where the gains are already divided by it.
        tau_p, tau_c: the symbols for pilots, and in all, in one coherence block.
        pilot_power: `[..., K]` watts; `power` if None.
        serving: `[..., M, K]` bool; every AP serves every UE if None.
        ap_power: each AP's downlink limit in watts; K × 0.2 if None.
        ap_positions, ue_positions: `[..., M, 2]` and `[..., K, 2]` metres, used for maps only.
    """

    R: Tensor
    los: Tensor
    pilots: Tensor
    power: Tensor
    _: KW_ONLY
    noise_power: float = 1.0
    tau_p: int = 1
    tau_c: int = 200
    pilot_power: Tensor | None = None
    serving: Tensor | None = None
    ap_power: float | None = None
    ap_positions: Tensor | None = None
    ue_positions: Tensor | None = None

    def __post_init__(self) -> None:
        R = self.R
        if not isinstance(R, Tensor) or not R.is_complex():
            raise InputError(f"R must be a complex tensor, not {getattr(R, 'dtype', type(R).__name__)}")
        if R.ndim < 4 or R.shape[-1] != R.shape[-2] or 0 in R.shape:
            raise InputError(f"R must have shape [..., M, K, N, N], not {list(R.shape)}")
        M, K, N = R.shape[-4:-1]
        self._fit("los", (M, K, N), "complex")
        self._fit("pilots", (K,), "integer")
        self._fit("power", (K,), "real")
        self._fit("pilot_power", (K,), "real")
        self._fit("serving", (M, K), "bool")
        self._fit("ap_positions", (M, 2), "real")
        self._fit("ue_positions", (K, 2), "real")
        check_pilot_length(self.tau_p, self.tau_c)
        for name, value in (("noise_power", self.noise_power), ("ap_power", self.downlink_limit)):
            if not 0 < value < math.inf:
                raise InputError(f"{name} must be positive and finite, not {value}")

    def _fit(self, name: str, tail: tuple[int, ...], kind: str) -> None:
        x = getattr(self, name)
        if x is None and name not in ("los", "pilots", "power"):
            return
        if not isinstance(x, Tensor) or _kind(x) != kind:
            raise InputError(f"{name} must be a tensor of {kind} values, not {getattr(x, 'dtype', type(x).__name__)}")
        shape = (*self.batch_shape, *tail)
        if x.shape not in (tail, shape):
            raise InputError(f"{name} has shape {list(x.shape)}, but R {list(self.R.shape)} needs {list(shape)}")
        if x.device != self.R.device:
            raise InputError(f"{name} is on {x.device}, but R is on {self.R.device}")
        x = x.long() if kind == "integer" else x
        object.__setattr__(self, name, x if x.shape == shape else x.expand(shape))

    @property
    def batch_shape(self) -> torch.Size:
        return self.R.shape[:-4]

    @property
    def aps(self) -> int:
        return self.R.shape[-4]

    @property
    def ues(self) -> int:
        return self.R.shape[-3]

    @property
    def antennas(self) -> int:
        return self.R.shape[-1]

    @property
    def gain(self) -> Tensor:
        """The large-scale gain β = (tr R + ‖los‖²)/N, `[..., M, K]`."""
        return (trace(self.R) + abs2(self.los).sum(-1)) / self.antennas

    @property
    def served(self) -> Tensor:
        """`serving`, or all true if there is none: `[..., M, K]`."""
        return torch.ones_like(self.R[..., 0, 0], dtype=torch.bool) if self.serving is None else self.serving

    @property
    def neighbours(self) -> Tensor:
        """`[..., K, K]` bool: row k is the set S_k of UEs that share an AP with UE k."""
        served = self.served.float()
        return served.mT @ served > 0

    @property
    def downlink_limit(self) -> float:
        """Each AP's downlink power limit in watts."""
        return AP_POWER_PER_UE * self.ues if self.ap_power is None else self.ap_power

    @property
    def prelog(self) -> float:
        """The share of a block that carries data, 1 − τ_p/τ_c."""
        return 1 - self.tau_p / self.tau_c

    def replace(self, **changes: Any) -> "Setup":
        """A copy with some attributes changed."""
        return replace(self, **changes)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Setup":
        return self.replace(**{name: function(x) for name in _TENSORS if (x := getattr(self, name)) is not None})

    def to(self, device: torch.device | str) -> "Setup":
        """The setup on another device."""
        return self._map(lambda x: x.to(device))

    def double(self) -> "Setup":
        """The setup in complex128 and float64."""
        wide = {"complex": torch.complex128, "real": torch.float64}
        return self._map(lambda x: x.to(wide.get(_kind(x), x.dtype)))

    def normalized(self) -> "Setup":
        """The same network in double precision with its gains divided by the noise power. No SE changes."""
        setup, noise = self.double(), self.noise_power
        return setup if noise == 1 else replace(setup, R=setup.R / noise, los=setup.los / noise**0.5, noise_power=1.0)

    @staticmethod
    def stack(setups: Sequence["Setup"]) -> "Setup":
        """Setups of one size as a batch along a new first axis."""
        signatures = {
            (s.R.shape, s.noise_power, s.tau_p, s.tau_c, s.downlink_limit, *(getattr(s, n) is None for n in _TENSORS))
            for s in setups
        }
        if len(signatures) != 1:
            raise InputError("a batch needs setups with the same sizes, scalars and optional attributes")
        present = [name for name in _TENSORS if getattr(setups[0], name) is not None]
        stacked: dict[str, Any] = {name: torch.stack([getattr(s, name) for s in setups]) for name in present}
        return replace(setups[0], **stacked)

    def check(self) -> None:
        """Raise an `InputError` that starts with the attribute's name if a value is impossible."""
        for name in ("R", "los", "power", "pilot_power"):
            if (x := getattr(self, name)) is not None:
                require(x.detach().abs().sum().isfinite(), f"{name} contains NaN or infinity")
                if not x.is_complex():
                    require(x >= 0, f"{name} contains a negative power")
        in_range = (self.pilots >= 0) & (self.pilots < self.tau_p)
        require(in_range, f"pilots is out of range for tau_p = {self.tau_p}")
        R = self.R.detach().to(torch.complex128)
        size = torch.view_as_real(R.resolve_conj()).abs().amax((-3, -2, -1))[..., None, None] * self.antennas
        unit = R * safe_divide(1, size)
        if not self.R.requires_grad:  # a finite-difference check steps off the Hermitian matrices
            require(abs2(unit - unit.mH) <= ROUNDING**2, "R is not Hermitian")
        info = torch.linalg.cholesky_ex(unit + ROUNDING * eye(self.antennas, unit)).info
        require(info == 0, "R is not positive semidefinite")


def _kind(x: Tensor) -> str:
    if x.dtype == torch.bool:
        return "bool"
    return "complex" if x.is_complex() else "real" if x.is_floating_point() else "integer"
