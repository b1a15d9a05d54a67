"""Propagation scenarios: from physical parameters to positions, and from positions to a setup."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from cfbeam._numerics.checks import require
from cfbeam._numerics.linalg import safe_sqrt
from cfbeam._numerics.random import Generators, seeded
from cfbeam.errors import InputError, check_choice, check_count
from cfbeam.network.clusters import AllAPs, BookClusters, Clustering, StrongestAPs
from cfbeam.network.covariance import Uncorrelated
from cfbeam.network.pilots import PILOT_ASSIGNMENTS
from cfbeam.network.placement import Region, given_or, grid, in_square, region_around
from cfbeam.network.propagation import (
    Geometry,
    LogDistance,
    PathLoss,
    PlanarShadowing,
    Shadowing,
    ThreeSlope,
    UncorrelatedShadowing,
    offsets,
)
from cfbeam.network.scattering import array_response, local_scattering
from cfbeam.network.setup import AP_POWER_PER_UE, Setup, check_pilot_length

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
    """A distribution of networks. The defaults are `urban-los`; `docs/model.md` gives the equations.

    Attributes:
        path_loss: a function from distances in metres to dB, in place of the four loss parameters.
        shadowing: a function from a `Geometry` and N(0, 1) draws `[..., M, K]` to shadowing of variance 1.
        pilot_assignment: `book`, `random` or `greedy`.
        gains_only: whether the commands default to closed forms, and to equal weights for MR.
    """

    aps: int = 80
    ues: int = 40
    antennas: int = 4
    pilots: int = 1
    tau_c: int = _parameter(200, "symbols per coherence block")
    ue_power: float | tuple[float, ...] = _parameter(0.2, "uplink power in watts: one value, or one per UE")
    ap_power: float | tuple[float, ...] | None = _parameter(
        None, "downlink limit in watts: one value, or one per AP (paper: K x 0.2)"
    )
    area: float = _parameter(1000.0, "side of the square in metres")
    wrap_around: bool = _parameter(True, "wrap AP-UE distances around the square")
    height: float = _parameter(11.0, "height of the APs above the UEs in metres")
    bandwidth: float = _parameter(20e6, "in Hz")
    noise_figure_db: float = _parameter(7.0, "receiver noise figure")
    noise_density_dbm: float = _parameter(-174.0, "thermal noise in dBm per Hz")
    link_share: float = _parameter(1.0, "the share of the time that each link has, for throughput")
    cells: int = _parameter(0, "gather all antennas into this many cellular arrays; 0 is cell-free")
    spatial_correlation: bool = _parameter(True, "local scattering; if false, R is the gain times I")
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
    path_loss: PathLoss | None = None
    shadowing: Shadowing | None = None
    pilot_assignment: str = "book"
    gains_only: bool = False

    def __post_init__(self) -> None:
        for name in ("aps", "ues", "antennas", "pilots"):
            check_count(name, getattr(self, name))
        check_count("cells", self.cells, 0)
        check_pilot_length(self.pilots, self.tau_c)
        check_choice("pilot assignment", self.pilot_assignment, PILOT_ASSIGNMENTS)
        if self.cells and self.aps * self.antennas % self.cells:
            raise InputError(f"{self.aps * self.antennas} antennas cannot be split evenly among {self.cells} cells")
        for name in (f.name for f in fields(self)):
            value = getattr(self, name)
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{name} must be finite, not {value}")
        for name in ("area", "bandwidth", "shadowing_distance", "link_share"):
            if (value := getattr(self, name)) <= 0:
                raise InputError(f"{name} must be positive, not {value}")
        for name in ("height", "shadowing_db", "angular_spread"):
            if (value := getattr(self, name)) < 0:
                raise InputError(f"{name} must not be negative, but is {value}")
        self._check_powers("ue_power", self.ues, "UEs")
        if self.ap_power is not None and not self._check_powers("ap_power", self.aps, "APs").all():
            raise InputError(f"ap_power must be positive, not {self.ap_power}")

    def _check_powers(self, name: str, count: int, owners: str) -> Any:
        given = getattr(self, name)
        power = np.ravel(given.numpy(force=True) if isinstance(given, Tensor) else given)
        if len(power) not in (1, count):
            advice = f"To compare powers, use --sweep {name.replace('_', '-')}=..."
            raise InputError(
                f"{name} has {len(power)} values; give one, or one for each of the {count} {owners}. {advice}"
            )
        if not (np.isfinite(power) & (power >= 0)).all():
            raise InputError(f"{name} must be finite and not negative, not {given}")
        return power

    @classmethod
    def named(cls, name: str, **overrides: Any) -> "Scenario":
        """`paper`, `urban-los`, `urban-micro` or `three-slope`, with any attribute overridden."""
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

    @classmethod
    def three_slope(cls, **overrides: Any) -> "Scenario":
        """The model of Ngo et al. 2017: single antennas, uncorrelated Rayleigh fading and greedy pilots."""
        return cls.named("three-slope", **overrides)

    @property
    def noise_power(self) -> float:
        """σ² in watts."""
        return self.bandwidth * 10 ** ((self.noise_density_dbm - 30 + self.noise_figure_db) / 10)

    @property
    def arrays(self) -> tuple[int, int]:
        """The M and N of the setups: `aps` and `antennas`, unless the antennas are gathered into cells."""
        return (self.cells, self.aps * self.antennas // self.cells) if self.cells else (self.aps, self.antennas)

    @property
    def clustering(self) -> Clustering:
        """The rule that `clusters` and `cells` stand for."""
        return StrongestAPs(1) if self.cells else BookClusters() if self.clusters else AllAPs()

    def sample(self, generator: Generators = None, *, rayleigh: bool = False, setups: int | None = None) -> Setup:
        """Draw one setup, or a batch of `setups`; see `build` for `rayleigh`.

        A batch holds the setups that as many single calls would draw. With a list of generators, each draws one.
        """
        layout, seeds = self._draw(generator, setups, None, None, None, self.pilot_assignment != "book")
        generators = None if seeds is None else [seeded(seed) for seed in seeds.flatten().tolist()]
        return self.build(layout, rayleigh=rayleigh, generator=generators)

    def layout(
        self,
        generator: Generators = None,
        *,
        ap_positions: Tensor | None = None,
        ue_positions: Tensor | None = None,
        setups: int | None = None,
        region: Region | None = None,
    ) -> Layout:
        """Draw the shadowing and the positions that are not given. Neither depends on N, τ_p or the channel.

        Positions are drawn in `region`. By default that is the square or, where given positions lie outside it and
        nothing wraps around, their bounding box.
        """
        return self._draw(generator, setups, ap_positions, ue_positions, region, False)[0]

    def region(self, given: Tensor | None) -> Region:
        """Where the other side is drawn, if one side is `given`."""
        if given is None or self.wrap_around or in_square(given, self.area):
            return Region((0, 0), (self.area, self.area))
        return region_around(given, self.area)

    def _draw(
        self,
        generator: Generators,
        setups: int | None,
        aps: Tensor | None,
        ues: Tensor | None,
        region: Region | None,
        seeds: bool,
    ) -> tuple[Layout, Tensor | None]:
        M = self.arrays[0]
        K = self.ues
        shadowing = self.shadowing or PlanarShadowing(self.shared_shadowing, self.elementwise_shadowing)
        uniform = partial(torch.rand, dtype=torch.float64)
        normal = partial(torch.randn, dtype=torch.float64)
        shapes = shadowing.draws(M, K) if hasattr(shadowing, "draws") else [(M, K)]
        recipe = [partial(uniform, (K, 2)), partial(uniform, (M, 2)), *(partial(normal, shape) for shape in shapes)]
        draws = _draw_setups([*recipe, *[partial(torch.randint, 2**62, ())] * seeds], generator, setups)
        region = region or self.region(ues if aps is None else aps)
        on_grid = grid(M).to(draws[1]).expand_as(draws[1]) if self.cells else draws[1]
        aps = given_or("ap_positions", aps, region.place(on_grid))
        ues = given_or("ue_positions", ues, region.place(draws[0]))
        geometry = Geometry(aps.detach()[..., :2], ues.detach()[..., :2], self._period, self.shadowing_distance)
        unit = _checked("shadowing", shadowing(geometry, *draws[2 : len(recipe)]), torch.Size((*ues.shape[:-2], M, K)))
        return Layout(aps, ues, self.shadowing_db * unit), draws[-1] if seeds else None

    @property
    def _period(self) -> float | None:
        return self.area if self.wrap_around else None

    def build(self, layout: Layout, *, rayleigh: bool = False, generator: Generators = None) -> Setup:
        """The setup at a layout, in physical units and differentiable in the positions.

        `rayleigh` takes the path loss without line of sight, as does a scenario that has none. `generator` serves a
        pilot assignment that draws.
        """
        setup = self.unassigned(layout, rayleigh=rayleigh)
        setup = setup.replace(pilots=PILOT_ASSIGNMENTS[self.pilot_assignment]()(setup, generator))
        return setup.replace(serving=self.clustering(setup))

    def unassigned(self, layout: Layout, *, rayleigh: bool = False) -> Setup:
        """`build` before pilots and clusters are chosen: all UEs have pilot 0, and all APs serve them."""
        aps = layout.ap_positions.double()
        ues = layout.ue_positions.double()
        N = self.arrays[1]
        offset = offsets(aps, ues, self._period)
        ap_height = aps[..., :, None, 2] if aps.shape[-1] == 3 else UE_HEIGHT + self.height
        ground = safe_sqrt(offset.square().sum(-1))
        rise = torch.zeros_like(ground) + (ap_height - (ues[..., None, :, 2] if ues.shape[-1] == 3 else UE_HEIGHT))
        distance = torch.hypot(ground, rise)
        rician = self.line_of_sight and not rayleigh
        gain = self._gain(distance, layout.shadowing_db, rician)
        azimuth = torch.atan2(offset[..., 1], offset[..., 0].masked_fill(ground == 0, 1))

        los = Uncorrelated(gain, N).no_los()
        if rician:
            kappa = 10 ** ((self.rician_factor_db - self.rician_factor_slope_db * distance) / 10)
            gain = gain / (kappa + 1)
            los = safe_sqrt(gain * kappa)[..., None] * array_response(azimuth, N)
        R: Any = Uncorrelated(gain, N)
        if self.spatial_correlation:
            elevation = torch.atan2(rise, ground) if self.elevation else None
            shape = local_scattering(azimuth, N, math.radians(self.angular_spread), elevation)
            R = gain[..., None, None] * (shape.conj() if self.mirrored_scattering else shape)
            los = los.contiguous()
        power = torch.as_tensor(self.ue_power, dtype=gain.dtype, device=gain.device).expand(gain.shape[-1])
        return Setup(
            R=R,
            los=los,
            pilots=torch.zeros_like(power, dtype=torch.long),
            power=power.clone(),
            noise_power=self.noise_power,
            tau_p=self.pilots,
            tau_c=self.tau_c,
            ap_power=self.ap_limit(gain.device),
            ap_positions=aps[..., :2].detach(),
            ue_positions=ues[..., :2].detach(),
        )

    def _gain(self, distance: Tensor, shadowing_db: Tensor, rician: bool) -> Tensor:
        own = (self.los_loss_db, self.los_loss_slope_db) if rician else (self.nlos_loss_db, self.nlos_loss_slope_db)
        path_loss = self.path_loss or LogDistance(*own)
        loss_db = _checked("path_loss", path_loss(distance), distance.shape)
        require(
            loss_db.isfinite(),
            "the path loss is not finite: an AP and a UE are at the same point, or a position is NaN",
        )
        if nearby := getattr(path_loss, "unshadowed_within", 0):
            shadowing_db = shadowing_db * (distance > nearby)
        return 10 ** ((shadowing_db - loss_db) / 10)

    def ap_limit(self, device: torch.device) -> float | Tensor | None:
        """A setup's `ap_power`. Cells share the power of the APs that they replace."""
        if self.cells:
            each = AP_POWER_PER_UE * self.ues if self.ap_power is None else np.mean(self.ap_power)
            return float(each) * self.aps / self.cells
        if not isinstance(self.ap_power, tuple):
            return self.ap_power
        return torch.tensor(self.ap_power, dtype=torch.float64, device=device).expand(self.aps)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some attributes changed."""
        return replace(self, **changes)


def _draw_setups(recipe: list[Any], generator: Generators, setups: int | None) -> list[Tensor]:
    """Each of the `recipe`'s draws, made setup by setup so that a setup is the same in any batch."""
    single = generator is None or isinstance(generator, Generator)
    if setups is not None:
        check_count("setups", setups)
    generators: Any = [generator] * (setups or 1) if single else generator
    if not generators or setups not in (None, len(generators)):
        raise InputError(f"setups = {setups} needs one generator, or as many, not {len(generators)}")
    rows = [[draw(generator=own, device=own and own.device) for draw in recipe] for own in generators]
    return rows[0] if single and setups is None else [torch.stack(column) for column in zip(*rows, strict=True)]


def _checked(part: str, output: Any, shape: torch.Size) -> Tensor:
    if not isinstance(output, Tensor) or output.shape != shape or not output.is_floating_point():
        raise InputError(
            f"{part} must return real values of shape {list(shape)}, not {getattr(output, 'shape', output)}"
        )
    return output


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
    "three-slope": {
        "aps": 100,
        "antennas": 1,
        "pilots": 20,
        "ue_power": 0.1,
        "ap_power": 0.2,
        "height": 0.0,
        "noise_figure_db": 9.0,
        "noise_density_dbm": 10 * math.log10(290 * 1.380649e-23) + 30,
        "link_share": 0.5,
        "spatial_correlation": False,
        "line_of_sight": False,
        "downlink_split": "estimate",
        "path_loss": ThreeSlope(),
        "shadowing": UncorrelatedShadowing(),
        "pilot_assignment": "greedy",
        "gains_only": True,
    },
}
