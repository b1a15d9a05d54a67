"""Propagation scenarios: from physical parameters to positions, and from positions to a setup."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from cfbeam.errors import InputError, check_choice, check_count
from cfbeam.network.assignment import assign_pilots, form_clusters
from cfbeam.network.scattering import array_response, local_scattering
from cfbeam.network.setup import Setup, check_pilot_length
from cfbeam.numerics.linalg import psd_factor, require, safe_sqrt

UE_HEIGHT = 1.5  # metres; it matters only where one side has z coordinates and the other has none


class Layout(NamedTuple):
    """Where the APs and UEs are, and the shadowing between them."""

    ap_positions: Tensor  # [..., M, 2 or 3] metres
    ue_positions: Tensor  # [..., K, 2 or 3] metres
    shadowing_db: Tensor  # [..., M, K]


def _parameter(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A distribution of networks. The defaults are `urban-los`; `docs/model.md` gives the equations."""

    aps: int = 80
    ues: int = 40
    antennas: int = 4
    pilots: int = 1
    tau_c: int = _parameter(200, "symbols per coherence block")
    ue_power: float | tuple[float, ...] = _parameter(0.2, "uplink power in watts: one value, or one per UE")
    ap_power: float | None = _parameter(None, "downlink limit per AP in watts (paper: K x 0.2)")
    area: float = _parameter(1000.0, "side of the square in metres")
    wrap_around: bool = _parameter(True, "wrap AP-UE distances around the square")
    height: float = _parameter(11.0, "height of the APs above the UEs in metres")
    bandwidth: float = _parameter(20e6, "in Hz")
    noise_figure_db: float = _parameter(7.0, "receiver noise figure")
    line_of_sight: bool = _parameter(True, "whether the Rician channels exist")
    los_loss_db: float = _parameter(30.18, "Rician path loss at 1 m")
    los_loss_slope_db: float = _parameter(26.0, "Rician path loss per decade of distance")
    nlos_loss_db: float = _parameter(34.53, "Rayleigh path loss at 1 m")
    nlos_loss_slope_db: float = _parameter(38.0, "Rayleigh path loss per decade of distance")
    rician_factor_db: float = _parameter(13.0, "Rician factor at distance 0")
    rician_factor_slope_db: float = _parameter(0.03, "fall of the Rician factor per metre")
    shadowing_db: float = _parameter(8.0, "standard deviation of the shadowing")
    shadowing_distance: float = _parameter(100.0, "metres over which the shadowing's correlation halves")
    shared_shadowing: bool = _parameter(True, "one term per AP plus one per UE; if false, APs are independent")
    angular_spread: float = _parameter(30.0, "standard deviation of the scattering angles in degrees")
    elevation: bool = _parameter(False, "scatter in elevation too")
    clusters: bool = _parameter(False, "form the book's user-centric clusters")
    mirrored_scattering: bool = _parameter(False, "conjugate R, as the paper's code does")
    elementwise_shadowing: bool = _parameter(False, "take the UE covariance's root entry by entry, as that code does")
    downlink_split: str = "proportional"

    def __post_init__(self) -> None:
        for name in ("aps", "ues", "antennas", "pilots"):
            check_count(name, getattr(self, name))
        check_pilot_length(self.pilots, self.tau_c)
        for name in (f.name for f in fields(self)):
            value = getattr(self, name)
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{name} must be finite, not {value}")
        for name in ("area", "bandwidth", "shadowing_distance", "ap_power"):
            if (value := getattr(self, name)) is not None and value <= 0:
                raise InputError(f"{name} must be positive, not {value}")
        for name in ("height", "shadowing_db", "angular_spread"):
            if (value := getattr(self, name)) < 0:
                raise InputError(f"{name} must not be negative, but is {value}")
        power = torch.as_tensor(self.ue_power).flatten()
        if len(power) not in (1, self.ues):
            raise InputError(f"ue_power has {len(power)} values; give one, or one for each of the {self.ues} UEs")
        require(power.isfinite() & (power >= 0), f"ue_power must be finite and not negative, not {self.ue_power}")

    @classmethod
    def named(cls, name: str, **overrides: Any) -> "Scenario":
        """`paper`, `urban-los` or `urban-micro`, with any attribute overridden."""
        check_choice("scenario", name, SCENARIOS)
        for key in overrides:
            check_choice("scenario parameter", key, (f.name for f in fields(cls)))
        return cls(**(SCENARIOS[name] | overrides))

    @classmethod
    def paper(cls, **overrides: Any) -> "Scenario":
        """`urban-los` with the two habits of the published code that the paper's percentages need."""
        return cls.named("paper", **overrides)

    @classmethod
    def urban_los(cls, **overrides: Any) -> "Scenario":
        """The paper's parameters with consistent physics."""
        return cls.named("urban-los", **overrides)

    @classmethod
    def urban_micro(cls, **overrides: Any) -> "Scenario":
        """The book's running example: Rayleigh fading and user-centric clusters."""
        return cls.named("urban-micro", **overrides)

    @property
    def noise_power(self) -> float:
        """σ² in watts, from −174 dBm/Hz."""
        return self.bandwidth * 10 ** ((-204 + self.noise_figure_db) / 10)

    def sample(self, generator: Generator | None = None, *, rayleigh: bool = False) -> Setup:
        """Draw one setup; see `build` for `rayleigh`."""
        return self.build(self.layout(generator), rayleigh=rayleigh)

    def layout(
        self,
        generator: Generator | None = None,
        *,
        ap_positions: Tensor | None = None,
        ue_positions: Tensor | None = None,
    ) -> Layout:
        """Draw the shadowing and the positions that are not given. Neither depends on N, τ_p or the channel."""
        draw: dict[str, Any] = {"generator": generator, "dtype": torch.float64}
        draw["device"] = generator.device if generator is not None else None
        ues = _placed("ue_positions", ue_positions, self.area * torch.rand(self.ues, 2, **draw))
        aps = _placed("ap_positions", ap_positions, self.area * torch.rand(self.aps, 2, **draw))
        among_ues = self._shadowing_covariance(ues)
        ue_root = among_ues.sqrt() if self.elementwise_shadowing else psd_factor(among_ues)
        if self.shared_shadowing:
            per_ue = ue_root @ torch.randn(self.ues, **draw)
            per_ap = psd_factor(self._shadowing_covariance(aps)) @ torch.randn(self.aps, **draw)
            shadowing = 0.5**0.5 * (per_ap[:, None] + per_ue)
        else:
            shadowing = torch.randn(self.aps, self.ues, **draw) @ ue_root.mT
        return Layout(aps, ues, self.shadowing_db * shadowing)

    def _shadowing_covariance(self, positions: Tensor) -> Tensor:
        ground = positions.detach()[:, :2]
        return 2 ** (-(ground[:, None] - ground).norm(dim=-1) / self.shadowing_distance)

    def build(self, layout: Layout, *, rayleigh: bool = False) -> Setup:
        """The setup at a layout, in physical units and differentiable in the positions.

        `rayleigh` takes the path loss without line of sight, as does a scenario that has none.
        """
        aps, ues = layout.ap_positions.double(), layout.ue_positions.double()
        offset = ues[..., None, :, :2] - aps[..., :, None, :2]
        if self.wrap_around:
            offset = offset - self.area * torch.round(offset / self.area)
        ap_height = aps[..., :, None, 2] if aps.shape[-1] == 3 else UE_HEIGHT + self.height
        rise = (
            torch.zeros_like(offset[..., 0]) + ap_height - (ues[..., None, :, 2] if ues.shape[-1] == 3 else UE_HEIGHT)
        )
        ground = safe_sqrt(offset.square().sum(-1))
        distance = torch.hypot(ground, rise)
        require(distance > 0, "an AP and a UE are at the same point, or a position is NaN")
        azimuth = torch.atan2(offset[..., 1], torch.where(ground == 0, 1, offset[..., 0]))

        if rayleigh or not self.line_of_sight:
            loss_db = self.nlos_loss_db + self.nlos_loss_slope_db * distance.log10()
            kappa = torch.zeros_like(distance)
        else:
            loss_db = self.los_loss_db + self.los_loss_slope_db * distance.log10()
            kappa = 10 ** ((self.rician_factor_db - self.rician_factor_slope_db * distance) / 10)
        gain = 10 ** ((layout.shadowing_db - loss_db) / 10)
        elevation = torch.atan2(rise, ground) if self.elevation else None
        shape = local_scattering(azimuth, self.antennas, math.radians(self.angular_spread), elevation)
        pilots = assign_pilots(gain, self.pilots)
        power = torch.as_tensor(self.ue_power, dtype=gain.dtype, device=gain.device).expand(gain.shape[-1])
        return Setup(
            R=(gain / (kappa + 1))[..., None, None] * (shape.conj() if self.mirrored_scattering else shape),
            los=safe_sqrt(gain * kappa / (kappa + 1))[..., None] * array_response(azimuth, self.antennas),
            pilots=pilots,
            power=power.clone(),
            noise_power=self.noise_power,
            tau_p=self.pilots,
            tau_c=self.tau_c,
            serving=form_clusters(gain, pilots) if self.clusters else None,
            ap_power=self.ap_power,
            ap_positions=aps[..., :2].detach(),
            ue_positions=ues[..., :2].detach(),
        )

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some attributes changed."""
        return replace(self, **changes)


def _placed(name: str, given: Tensor | None, drawn: Tensor) -> Tensor:
    if given is None:
        return drawn
    if given.shape not in ((len(drawn), 2), (len(drawn), 3)):
        raise InputError(f"{name} must have shape [{len(drawn)}, 2 or 3], not {list(given.shape)}")
    return given.to(drawn)


SCENARIOS: dict[str, dict[str, Any]] = {
    "paper": {"mirrored_scattering": True, "elementwise_shadowing": True},
    "urban-los": {},
    "urban-micro": {
        "aps": 100,
        "pilots": 10,
        "ue_power": 0.1,
        "ap_power": 0.2,
        "height": 10.0,
        "line_of_sight": False,
        "nlos_loss_db": 30.5,
        "nlos_loss_slope_db": 36.7,
        "shadowing_db": 4.0,
        "shadowing_distance": 9.0,
        "shared_shadowing": False,
        "angular_spread": 15.0,
        "elevation": True,
        "clusters": True,
        "downlink_split": "sqrt",
    },
}
