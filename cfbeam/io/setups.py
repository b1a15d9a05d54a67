"""Setups from users' files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfbeam._numerics.random import streams
from cfbeam.channels.base import SampledChannel
from cfbeam.errors import InputError
from cfbeam.io.mapping import CHANNEL_QUANTITIES, resolve
from cfbeam.io.quantities import read_quantities
from cfbeam.io.variables import Variables
from cfbeam.network.covariance import Uncorrelated
from cfbeam.network.pilots import PILOT_ASSIGNMENTS
from cfbeam.network.scenario import Scenario
from cfbeam.network.setup import Setup

_IMPLIED_NOISE = {"noise-w": 1.0, "noise-mw": 1e-3}
_CHECKED_AT_ONCE = 32
Index = int | Sequence[int]


class SetupFile:
    """A file's setups. The scenario supplies what the file lacks.

    Attributes:
        count: how many setups there are.
        fixed: the scenario parameters that the file decides.
        samples: the number of channel samples per setup, or None if the file holds statistics.
    """

    def __init__(self, path: str | Path, mapping: Sequence[str] = (), antennas: int | None = None) -> None:
        self.path = Path(path)
        variables = Variables(self.path)
        self.sources = resolve(variables, [mapping] if isinstance(mapping, str) else mapping)
        self.arrays, sizes = read_quantities(variables, self.sources, antennas)
        self.kind = next(name for name in CHANNEL_QUANTITIES if name in self.arrays)
        self.count = len(self.arrays[self.kind])
        self.samples = sizes.get("block")
        self.line_of_sight = "los" in self.arrays and bool(self.arrays["los"].any())
        scalars = {name: array[0].item() for name, array in self.arrays.items() if array.ndim == 1}
        self.noise_power = self._noise_power(scalars.get("noise_power"))
        self.prelog = scalars.get("prelog", 1.0 if self.kind == "snapshots" else None)
        known = {
            "aps": sizes["ap"],
            "ues": sizes["ue"],
            "antennas": sizes.get("antenna"),
            "pilots": scalars.get("tau_p", sizes.get("symbol")),
            "tau_c": scalars.get("tau_c"),
            "ap_power": scalars.get("ap_power"),
        }
        self.fixed: dict[str, Any] = {name: value for name, value in known.items() if value is not None}

    def _error(self, quantity: str, cause: str) -> InputError:
        return InputError(f"{self.path}: {self.sources[quantity].variable} {cause}")

    def _noise_power(self, stated: float | None) -> float | None:
        """The noise power that the file states or its unit implies, after a check that the gains fit the unit."""
        unit = self.sources[self.kind].unit
        implied = _IMPLIED_NOISE.get(unit.partition("/")[2])
        if "los" in self.sources and self.sources["los"].unit != unit:
            raise self._error("los", f"must have the unit of R, {unit}")
        if stated is not None:
            if implied is not None:
                raise self._error(self.kind, "is divided by the noise already, so leave noise_power out of the mapping")
            return stated
        first = np.abs(self.arrays[self.kind][0]).astype(float) ** (2 if self.kind in ("h", "snapshots") else 1)
        typical = np.median(first[first > 0]) if first.any() else np.nan
        advice = f"Give the unit and the noise with --map {self.kind}=VARIABLE:AXES:UNIT noise_power=VALUE:w"
        if implied is None and typical > 1e-4:
            raise self._error(
                self.kind, f"is near {typical:.0e}, too large for path gains, and no noise_power is given. {advice}"
            )
        if implied is not None and typical < 1e-8 and first.max() < 1e-3:
            raise self._error(self.kind, f"is near {typical:.0e}, too small for gains divided by the noise. {advice}")
        return implied

    def scenario(self, name: str = "paper", **overrides: Any) -> Scenario:
        """The named scenario with the file's sizes. Without a stated τ_p, it is the number of pilots in use."""
        used = {"pilots": max(int(self.arrays["pilots"].max()) + 1, 1)} if "pilots" in self.arrays else {}
        try:
            return Scenario.named(name, **(used | overrides | self.fixed))
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error

    def check(self, scenario: Scenario) -> None:
        """Raise an `InputError` that names the file, the variable and the cause if any setup is impossible."""
        if (
            "pilots" in self.arrays
            and not 0 <= self.arrays["pilots"].min() <= self.arrays["pilots"].max() < scenario.pilots
        ):
            base = int(self.sources["pilots"].unit == "1-based")
            pilots = self.arrays["pilots"]
            raise self._error(
                "pilots",
                f"is out of range: it runs from {pilots.min() + base} to {pilots.max() + base}, "
                f"but tau_p = {scenario.pilots} allows {base} to {scenario.pilots - 1 + base}",
            )
        try:
            for first in range(0, self.count if self.kind == "R" else 1, _CHECKED_AT_ONCE):
                self._as_stored(
                    range(first, min(first + _CHECKED_AT_ONCE, self.count)) if self.kind == "R" else 0, scenario
                ).check()
        except InputError:
            for index in range(first, self.count):
                self._check_one(index, scenario)
            raise

    def _check_one(self, index: int, scenario: Scenario) -> None:
        try:
            self._as_stored(index, scenario).check()
        except InputError as error:
            name, _, cause = str(error).partition(" ")
            variable = self.sources[name].variable if name in self.sources else name
            raise InputError(f"{self.path}: {variable} {cause} (setup {index})") from error

    def _tensor(self, quantity: str, index: Index) -> Tensor:
        array = self.arrays[quantity]
        rows = np.asarray(index)
        return torch.from_numpy(array[rows if len(array) > 1 else 0 * rows].copy())

    def channel(self, index: int, scenario: Scenario) -> SampledChannel:
        """The channel samples of one setup."""
        if self.kind != "h":
            raise InputError(f"{self.path}: it holds statistics, not channel samples")
        return SampledChannel(
            self._tensor("h", index), scenario.noise_power if self.noise_power is None else self.noise_power
        )

    def _as_stored(self, index: Index, scenario: Scenario) -> Setup:
        given = {
            name: self._tensor(name, index) for name, array in self.arrays.items() if array.ndim > 1 and name != "h"
        }
        pilots = given.get("pilots", torch.zeros(scenario.ues, dtype=torch.long))
        power = given.get("power", torch.tensor(scenario.ue_power, dtype=torch.float64).expand(scenario.ues))
        others: dict[str, Any] = {"tau_p": scenario.pilots, "tau_c": scenario.tau_c, "fixed_prelog": self.prelog}
        others |= {name: given.get(name) for name in ("pilot_power", "serving", "ap_positions", "ue_positions")}
        others["ap_power"] = given.get("ap_power", scenario.ap_limit(power.device))
        if self.kind == "h":
            assert isinstance(index, int)
            return self.channel(index, scenario).setup(pilots, power, **others)
        R: Any
        if self.kind == "R":
            R = given["R"]
            los = given.get("los", torch.zeros_like(given["R"][..., 0]))
        else:
            gain = given["gain"] if self.kind == "gain" else torch.zeros_like(given["snapshots"].real[..., 0])
            R = Uncorrelated(gain, scenario.antennas)
            los = given.get("snapshots", R.no_los())
        noise_power = scenario.noise_power if self.noise_power is None else self.noise_power
        return Setup(R, los, pilots, power, noise_power=noise_power, **others).double()

    def unassigned(self, index: Index, scenario: Scenario) -> Setup:
        """One setup or, unless the file has channel samples, a batch. It has only the file's pilots and clusters."""
        setup = self._as_stored(index, scenario)
        if "serving" in self.arrays and self.arrays["serving"].all():
            setup = setup.replace(serving=None)
        return setup.replace(R=_without_rounding(setup.R)) if self.kind in ("R", "h") else setup

    def setup(self, index: int, scenario: Scenario) -> Setup:
        """One setup. Pilots and clusters that the file lacks follow the scenario's rules."""
        setup = self.unassigned(index, scenario)
        if "pilots" not in self.arrays:
            rule = PILOT_ASSIGNMENTS[scenario.pilot_assignment]()
            setup = setup.replace(pilots=rule(setup, streams(0, "file pilots", [index])))
        serving = setup.serving if "serving" in self.arrays else scenario.clustering(setup)
        return setup.replace(serving=None if serving is None or bool(serving.all()) else serving)


def _without_rounding(R: Tensor) -> Tensor:
    """R with the slightly negative eigenvalues that rounding leaves set to 0; at high SNR they outweigh the noise."""
    R = (R + R.mH) / 2
    definite = torch.linalg.cholesky_ex(R).info == 0
    if definite.all():
        return R
    values, vectors = torch.linalg.eigh(R)
    return torch.where(definite[..., None, None], R, (vectors * values.clamp(min=0)[..., None, :]) @ vectors.mH)


def load_setups(
    path: str | Path, mapping: Sequence[str] = (), scenario: str = "paper", **overrides: Any
) -> list[Setup]:
    """Every setup in a file, checked. `docs/data.md` describes the layouts and `mapping`.

    The named `scenario`, with its `overrides`, supplies what the file lacks. A snapshot becomes a setup whose `los`
    is the channel and whose `R` is 0.
    """
    file = SetupFile(path, mapping, overrides.get("antennas"))
    completed = file.scenario(scenario, **overrides)
    file.check(completed)
    return [file.setup(index, completed) for index in range(file.count)]
