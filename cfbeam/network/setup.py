"""One network's large-scale statistics, or a batch of them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from cfbeam._numerics.checks import require
from cfbeam._numerics.linalg import abs2, eye, trace
from cfbeam.errors import InputError, check_count
from cfbeam.network.covariance import LazyCovariance, Uncorrelated, check_covariance

AP_POWER_PER_UE = 0.2  # watts, the paper's downlink budget
_SOFT = {"pilots": "soft_pilots", "serving": "soft_serving"}


def check_pilot_length(tau_p: int, tau_c: int) -> None:
    check_count("tau_p", tau_p)
    check_count("tau_c", tau_c)
    if tau_p >= tau_c:
        raise InputError(f"tau_p = {tau_p} pilots leave no data symbols in a block of tau_c = {tau_c}")


@dataclass(frozen=True, eq=False, repr=False)
class Setup:
    """The statistics of h_mk = los_mk e^{jθ} + CN(0, R_mk), for M APs with N antennas and K UEs.

    `...` is any batch of setups; every tensor but `R` may leave it out. A batch has a `len`, is indexed and sliced
    like a tensor, and is what a `DataLoader` makes of single setups.

    Attributes:
        R: `[..., M, K, N, N]` complex, the covariance of the scattered part. `Uncorrelated(β, N)` stands for βI.
        los: `[..., M, K, N]` complex, the line-of-sight part.
        pilots: `[..., K]` integers from 0 to `tau_p` − 1. Probabilities `[..., K, τ_p]` become `soft_pilots`.
        power: `[..., K]` uplink data power in watts, and the limit under power control.
        noise_power: σ² in watts; 1 where the gains are already divided by it.
        tau_p: the pilot symbols in one coherence block.
        tau_c: all its symbols.
        pilot_power: `[..., K]` watts; `power` if None.
        serving: `[..., M, K]` bool; every AP serves every UE if None. Probabilities become `soft_serving`.
        ap_power: the APs' downlink limit in watts, as one number or `[..., M]`; K × 0.2 if None.
        ap_positions: `[..., M, 2]` metres, used for maps only.
        ue_positions: `[..., K, 2]` metres, likewise.
        fixed_prelog: the pre-log factor, in place of 1 − τ_p/τ_c.
        soft_pilots: what closed forms use in place of `pilots`, which then holds the likeliest ones.
        soft_serving: the same for `serving`.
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
    ap_power: float | Tensor | None = None
    ap_positions: Tensor | None = None
    ue_positions: Tensor | None = None
    fixed_prelog: float | None = None
    soft_pilots: Tensor | None = None
    soft_serving: Tensor | None = None

    def __post_init__(self) -> None:
        R = self._covariance
        if not isinstance(R, Uncorrelated) and not (isinstance(R, Tensor) and R.is_complex()):
            raise InputError(f"R must be a complex tensor, not {getattr(R, 'dtype', type(R).__name__)}")
        if len(R.shape) < 4 or R.shape[-1] != R.shape[-2] or 0 in R.shape:
            raise InputError(f"R must have shape [..., M, K, N, N], not {list(R.shape)}")
        check_pilot_length(self.tau_p, self.tau_c)
        M, K, N = R.shape[-4:-1]
        self._take_soft_assignments()
        self._fit("los", (M, K, N), "complex")
        self._fit("pilots", (K,), "integer")
        self._fit("power", (K,), "real")
        self._fit("pilot_power", (K,), "real")
        self._fit("serving", (M, K), "bool")
        self._fit("ap_positions", (M, 2), "real")
        self._fit("ue_positions", (K, 2), "real")
        self._fit("soft_pilots", (K, self.tau_p), "real")
        self._fit("soft_serving", (M, K), "real")
        if isinstance(self.ap_power, Tensor):
            object.__setattr__(self, "ap_power", self.ap_power if self.ap_power.ndim else self.ap_power.expand(M))
            self._fit("ap_power", (M,), "real")
        for name in ("noise_power", "ap_power", "fixed_prelog"):
            if not isinstance(value := getattr(self, name), Tensor | None) and not 0 < value < math.inf:
                raise InputError(f"{name} must be positive and finite, not {value}")

    def _take_soft_assignments(self) -> None:
        pilots = self.pilots
        serving = self.serving
        state = self.__dict__
        if isinstance(pilots, Tensor) and pilots.is_floating_point() and pilots.shape[-2:] == (self.ues, self.tau_p):
            state.update(soft_pilots=pilots, pilots=pilots.argmax(-1))
        if isinstance(serving, Tensor) and serving.is_floating_point() and serving.ndim > 1:
            likeliest = (serving == serving.amax(-2, keepdim=True)) & (serving > 0)  # so that rounding drops no UE
            state.update(soft_serving=serving, serving=(serving > 0.5) | likeliest)

    def _fit(self, name: str, tail: tuple[int, ...], kind: str) -> None:
        x = getattr(self, name)
        R = self._covariance
        if x is None and name not in ("los", "pilots", "power"):
            return
        if not isinstance(x, Tensor) or _kind(x) != kind:
            raise InputError(f"{name} must be a tensor of {kind} values, not {getattr(x, 'dtype', type(x).__name__)}")
        shape = (*self.batch_shape, *tail)
        if x.shape not in (tail, shape):
            raise InputError(f"{name} has shape {list(x.shape)}, but R {list(R.shape)} needs {list(shape)}")
        if x.device != R.device:
            raise InputError(f"{name} is on {x.device}, but R is on {R.device}")
        x = x.long() if kind == "integer" else x
        object.__setattr__(self, name, x if x.shape == shape else x.expand(shape))

    @property
    def _covariance(self) -> Tensor | Uncorrelated:
        return LazyCovariance.stored(self)

    @property
    def uncorrelated(self) -> Tensor | None:
        """β `[..., M, K]` if R = βI is known from the setup's form alone, else None."""
        R = self._covariance
        return R.gain if isinstance(R, Uncorrelated) else R[..., 0, 0].real if self.antennas == 1 else None

    @property
    def device(self) -> torch.device:
        return self._covariance.device

    @property
    def batch_shape(self) -> torch.Size:
        return self._covariance.shape[:-4]

    @property
    def aps(self) -> int:
        return self._covariance.shape[-4]

    @property
    def ues(self) -> int:
        return self._covariance.shape[-3]

    @property
    def antennas(self) -> int:
        return self._covariance.shape[-1]

    @property
    def gain(self) -> Tensor:
        """The large-scale gain β = (tr R + ‖los‖²)/N, `[..., M, K]`."""
        R = self._covariance
        if isinstance(R, Uncorrelated) and (
            _repeats(self.los) or self.antennas == 1
        ):  # as `Uncorrelated.no_los` makes it
            return R.gain + abs2(self.los[..., 0])
        scattered = trace(R) if isinstance(R, Tensor) else self.antennas * R.gain
        return (scattered + abs2(self.los).sum(-1)) / self.antennas

    @property
    def served(self) -> Tensor:
        """`serving`, or all true if there is none: `[..., M, K]`."""
        return self.los.new_ones(self.los.shape[:-1], dtype=torch.bool) if self.serving is None else self.serving

    @property
    def neighbours(self) -> Tensor:
        """`[..., K, K]` bool: row k is the set S_k of UEs that share an AP with UE k."""
        served = self.served.float()
        return served.mT @ served > 0

    @property
    def pilot_overlap(self) -> Tensor:
        """`[..., K, K]`: 1 where two UEs share a pilot, else 0. Under soft pilots it is the chance that they do."""
        if self.soft_pilots is None:
            return (self.pilots[..., :, None] == self.pilots[..., None, :]).to(self.power.dtype)
        chance = self.soft_pilots @ self.soft_pilots.mT
        return chance + (1 - chance) * eye(self.ues, chance)

    @property
    def pilot_energy(self) -> Tensor:
        """τ_p q_k `[..., K]` for pilot powers q."""
        return self.tau_p * (self.power if self.pilot_power is None else self.pilot_power)

    @property
    def downlink_limit(self) -> Any:
        """The APs' downlink power limit in watts: a number, or a tensor `[..., M]` if `ap_power` is one."""
        return AP_POWER_PER_UE * self.ues if self.ap_power is None else self.ap_power

    @property
    def ap_limits(self) -> Tensor:
        """Each AP's downlink power limit in watts, `[..., M]`."""
        limit = self.downlink_limit
        return limit if isinstance(limit, Tensor) else self.power.new_full((*self.batch_shape, self.aps), limit)

    @property
    def prelog(self) -> float:
        """The share of a block that carries data: 1 − τ_p/τ_c, or `fixed_prelog`."""
        return self.fixed_prelog or 1 - self.tau_p / self.tau_c

    def _values(self) -> dict[str, Any]:
        return {field.name: self.__dict__[field.name] for field in fields(self)} | {"R": self._covariance}

    def replace(self, **changes: Any) -> "Setup":
        """A copy with some attributes changed."""
        outdated: dict[str, Any] = {soft: None for hard, soft in _SOFT.items() if hard in changes}
        return type(self)(**self._values() | outdated | changes)

    def rounded(self) -> "Setup":
        """The setup without its soft assignments."""
        return self.replace(soft_pilots=None, soft_serving=None)

    def with_pilots_in_range(self) -> "Setup":
        """A failed `check` may be read later, and until then no index must be out of range."""
        return self.replace(pilots=self.pilots.clamp(0, self.tau_p - 1), soft_pilots=self.soft_pilots)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Setup":
        def mapped(x: Any) -> Any:
            if isinstance(x, Uncorrelated):
                return Uncorrelated(function(x.gain), x.antennas)
            if isinstance(x, Tensor) and x.is_complex() and _repeats(x):  # keeps an expanded `los` small
                return (found := function(x[..., :1])).expand(*found.shape[:-1], x.shape[-1])
            return function(x) if isinstance(x, Tensor) else x

        return type(self)(**{name: mapped(x) for name, x in self._values().items()})

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Setup":
        """The setup on another device."""
        if isinstance(device, torch.dtype):
            raise InputError("a setup holds several dtypes, so `to` takes a device only; see `double`")
        return self._map(lambda x: x.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> "Setup":
        """The setup in page-locked memory, from which `to` can copy while the device works."""
        return self._map(lambda x: x.contiguous().pin_memory())

    def double(self) -> "Setup":
        """The setup in complex128 and float64."""
        wide = {"complex": torch.complex128, "real": torch.float64}
        return self._map(lambda x: x.to(wide.get(_kind(x), x.dtype)))

    def normalized(self) -> "Setup":
        """The same network in double precision with its gains divided by the noise power. No SE changes."""
        setup = self.double()
        noise = self.noise_power
        if noise == 1:
            return setup
        los = setup.los[..., :1] if _repeats(setup.los) else setup.los
        return setup.replace(
            R=setup._covariance / noise, los=(los / noise**0.5).expand(setup.los.shape), noise_power=1.0
        )

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("this is one setup, not a batch, so it has no length and no items")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator["Setup"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Setup":
        if len(self) and isinstance(index, int | slice):
            return self._map(lambda x: x[index])
        return self.rows(torch.arange(self.batch_shape.numel(), device=self.device).view(self.batch_shape)[index])

    def rows(self, index: Tensor) -> "Setup":
        """The setups at these places of the flattened batch."""
        return self._map(lambda x: x.reshape(-1, *x.shape[len(self.batch_shape) :])[index])

    def __repr__(self) -> str:
        batch = f"batch={list(self.batch_shape)}, " if self.batch_shape else ""
        sizes = f"M={self.aps}, K={self.ues}, N={self.antennas}, tau_p={self.tau_p}, tau_c={self.tau_c}"
        return f"Setup({batch}{sizes}, clusters={self.serving is not None}, device={self.device})"

    @staticmethod
    def stack(setups: Sequence["Setup"]) -> "Setup":
        """Setups of one size as a batch along a new first axis."""
        rows = [setup._values() for setup in setups]
        for row, setup in zip(rows, setups, strict=True):
            row["ap_power"] = setup.downlink_limit
        if any(setup.serving is not None for setup in setups):
            rows = [row | {"serving": setup.served} for row, setup in zip(rows, setups, strict=True)]
        lazy = all(isinstance(row["R"], Uncorrelated) for row in rows)
        rows = [row | {"R": row["R"].gain if lazy else setup.R} for row, setup in zip(rows, setups, strict=True)]
        if len({tuple(x.shape if isinstance(x, Tensor) else x for x in row.values()) for row in rows}) != 1:
            raise InputError("a batch needs setups with the same sizes, scalars and optional attributes")
        stacked: dict[str, Any] = {
            name: torch.stack([row[name] for row in rows]) for name, x in rows[0].items() if isinstance(x, Tensor)
        }
        R = Uncorrelated(stacked["R"], setups[0].antennas) if lazy else stacked["R"]
        return setups[0].replace(**stacked | {"R": R})

    def check(self) -> None:
        """Raise an `InputError` that starts with the attribute's name if a value is impossible."""
        R = self._covariance
        los = self.los[..., :1] if _repeats(self.los) else self.los
        given = self._values() | {"R": R.gain if isinstance(R, Uncorrelated) else R, "los": los}
        for name in ("R", "los", "power", "pilot_power", "ap_power", *_SOFT.values()):
            if isinstance(x := given[name], Tensor):
                require(x.detach().sum().abs() < math.inf, f"{name} contains NaN or infinity")
                if not x.is_complex():
                    require(x >= 0, f"{name} contains a negative {'power' if 'power' in name else 'value'}")
        require((self.pilots >= 0) & (self.pilots < self.tau_p), f"pilots is out of range for tau_p = {self.tau_p}")
        if isinstance(self.ap_power, Tensor):
            require(self.ap_power > 0, "ap_power must be positive")
        if self.soft_pilots is not None:
            require((self.soft_pilots.sum(-1) - 1).abs() < 1e-3, "soft_pilots must add up to 1 for each UE")
        if self.soft_serving is not None:
            require(self.soft_serving <= 1 + 1e-6, "soft_serving must not exceed 1")
        if isinstance(R, Tensor):
            check_covariance(R)


def _kind(x: Tensor) -> str:
    if x.dtype == torch.bool:
        return "bool"
    return "complex" if x.is_complex() else "real" if x.is_floating_point() else "integer"


def _repeats(x: Tensor) -> bool:
    """Whether the last axis is one value, expanded."""
    return x.stride(-1) == 0 and not x.requires_grad


def _collate(setups: Sequence[Setup], **_: Any) -> Setup:
    return setups if isinstance(setups, Setup) else Setup.stack(setups)


Setup.R = LazyCovariance()  # type: ignore[assignment]
default_collate_fn_map[Setup] = _collate
