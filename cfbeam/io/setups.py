"""Setups from users' files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfbeam.channels import SampledChannel
from cfbeam.errors import InputError
from cfbeam.io.mapping import CHANNEL_QUANTITIES, resolve
from cfbeam.io.quantities import read_quantities
from cfbeam.io.variables import Variables
from cfbeam.network.clusters import form_clusters
from cfbeam.network.pilots import assign_pilots
from cfbeam.network.scenario import Scenario
from cfbeam.network.setup import Setup

_IMPLIED_NOISE = {"noise-w": 1.0, "noise-mw": 1e-3}


class SetupFile:
    """A file's setups. The scenario supplies what the file lacks.

    Attributes:
        count: how many setups there are.
        fixed: the scenario parameters that the file decides.
        samples: the number of channel samples per setup, or None if the file holds statistics.
    """

    def __init__(self, path: str | Path, mapping: Sequence[str] = ()) -> None:
        self.path = Path(path)
        variables = Variables(self.path)
        self.sources = resolve(variables, [mapping] if isinstance(mapping, str) else mapping)
        self.arrays, sizes = read_quantities(variables, self.sources)
        self.kind = next(name for name in CHANNEL_QUANTITIES if name in self.arrays)
        self.count, self.samples = len(self.arrays[self.kind]), sizes.get("block")
        self.line_of_sight = "los" in self.arrays and bool(self.arrays["los"].any())
        scalars = {name: array[0].item() for name, array in self.arrays.items() if array.ndim == 1}
        self.noise_power = self._noise_power(scalars.get("noise_power"))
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
        first = np.abs(self.arrays[self.kind][0]).astype(float) ** (2 if self.kind == "h" else 1)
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
            base, pilots = int(self.sources["pilots"].unit == "1-based"), self.arrays["pilots"]
            raise self._error(
                "pilots",
                f"is out of range: it runs from {pilots.min() + base} to {pilots.max() + base}, "
                f"but tau_p = {scenario.pilots} allows {base} to {scenario.pilots - 1 + base}",
            )
        if self.kind == "gain":  # N changes no check, and may be too large to build
            scenario = scenario.replace(antennas=1)
        for index in range(self.count if self.kind == "R" else 1):
            try:
                self._as_stored(index, scenario).check()
            except InputError as error:
                name, _, cause = str(error).partition(" ")
                variable = self.sources[name].variable if name in self.sources else name
                raise InputError(f"{self.path}: {variable} {cause} (setup {index})") from error

    def _tensor(self, quantity: str, index: int) -> Tensor | None:
        array = self.arrays.get(quantity)
        return None if array is None else torch.from_numpy(array[index if len(array) > 1 else 0].copy())

    def channel(self, index: int, scenario: Scenario) -> SampledChannel:
        """The channel samples of one setup."""
        h = self._tensor("h", index)
        if h is None:
            raise InputError(f"{self.path}: it holds statistics, not channel samples")
        return SampledChannel(h, scenario.noise_power if self.noise_power is None else self.noise_power)

    def _as_stored(self, index: int, scenario: Scenario) -> Setup:
        given = {
            name: x
            for name, array in self.arrays.items()
            if array.ndim > 1 and name != "h" and (x := self._tensor(name, index)) is not None
        }
        pilots = given.get("pilots", torch.zeros(scenario.ues, dtype=torch.long))
        power = given.get("power", torch.tensor(scenario.ue_power, dtype=torch.float64).expand(scenario.ues))
        others: dict[str, Any] = {"tau_p": scenario.pilots, "tau_c": scenario.tau_c, "ap_power": scenario.ap_power}
        others |= {name: given.get(name) for name in ("pilot_power", "serving", "ap_positions", "ue_positions")}
        if self.kind == "h":
            return self.channel(index, scenario).setup(pilots, power, **others)
        R = given["R"] if "R" in given else given["gain"][..., None, None] * torch.eye(scenario.antennas) + 0j
        noise_power = scenario.noise_power if self.noise_power is None else self.noise_power
        los = given.get("los", torch.zeros_like(R[..., 0]))
        return Setup(R, los, pilots, power, noise_power=noise_power, **others).double()

    def setup(self, index: int, scenario: Scenario) -> Setup:
        """One setup. Pilots and clusters that the file lacks are the book's."""
        setup = self._as_stored(index, scenario)
        pilots = setup.pilots if "pilots" in self.arrays else assign_pilots(setup.gain, setup.tau_p)
        serving = form_clusters(setup.gain, pilots) if setup.serving is None and scenario.clusters else setup.serving
        everyone = serving is None or bool(serving.all())
        return setup.replace(R=_without_rounding(setup.R), pilots=pilots, serving=None if everyone else serving)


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
    """Every setup in an .npz or .mat file, checked. `docs/data.md` describes the layouts and `mapping`.

    The named `scenario`, with its `overrides`, supplies what the file lacks.
    """
    file = SetupFile(path, mapping)
    completed = file.scenario(scenario, **overrides)
    file.check(completed)
    return [file.setup(index, completed) for index in range(file.count)]
