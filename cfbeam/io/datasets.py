"""Setups for a `DataLoader`. An index always gives the same setup, so workers and ranks need no seeding."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch.utils.data import Dataset

from cfbeam._numerics.random import streams
from cfbeam.errors import check_count
from cfbeam.io.setups import SetupFile
from cfbeam.network.scenario import Scenario
from cfbeam.network.setup import Setup


def _position(index: int, count: int) -> int:
    if not -count <= index < count:
        raise IndexError(f"setup {index} is out of range: there are {count}")
    return int(index) % count


class DrawnSetups(Dataset[Setup]):
    """`count` setups of a scenario, each drawn when it is asked for. A loader's batch is drawn in one go.

    Datasets with another `seed` or `stream` share no setup. `rayleigh` is that of `Scenario.sample`.
    """

    def __init__(
        self, scenario: Scenario, count: int, *, seed: int = 0, stream: str = "dataset", rayleigh: bool = False
    ) -> None:
        check_count("count", count)
        check_count("seed", seed, 0)
        self.scenario = scenario
        self.count = count
        self.seed = seed
        self.stream = stream
        self.rayleigh = rayleigh

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Setup:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> Setup:
        generators = streams(self.seed, f"{self.stream} layout", [_position(index, self.count) for index in indices])
        return self.scenario.sample(generators, rayleigh=self.rayleigh)


class FileSetups(Dataset[Setup]):
    """The setups of a file, each built when it is asked for. The arguments are those of `load_setups`."""

    def __init__(
        self, path: str | Path, mapping: Sequence[str] = (), scenario: str = "paper", **overrides: Any
    ) -> None:
        self.file = SetupFile(path, mapping, overrides.get("antennas"))
        self.scenario = self.file.scenario(scenario, **overrides)
        self.file.check(self.scenario)

    def __len__(self) -> int:
        return self.file.count

    def __getitem__(self, index: int) -> Setup:
        return self.file.setup(_position(index, len(self)), self.scenario)
