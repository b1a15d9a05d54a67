"""The options of both commands. Each is declared once, and is then a flag, a config key and a keyword."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, Self

import yaml

from cfbeam.errors import InputError, check_choice
from cfbeam.io.settings import read_settings
from cfbeam.metrics.decoding import DECODINGS
from cfbeam.network.scenario import SCENARIOS, Scenario
from cfbeam.runs.names import CHANNELS, DOWNLINK_POWERS, ESTIMATORS
from cfbeam.runs.values import Reader, as_typed, one_of, path, real, switch, whole

FORMAT = 1
SIZES = ("aps", "ues", "antennas", "pilots")
SAMPLES = "samples"  # the channel of a file that holds channel samples
_UNRECORDED = ("export_mat", "accelerator", "devices", "num_nodes", "out")  # they may change when a run resumes


class Option(NamedTuple):
    default: Any  # a tuple where several values are allowed
    read: Reader
    group: str
    meaning: str

    def parse(self, name: str, given: object) -> Any:
        listed = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
        items: list[Any] = list(given) if listed else [given]  # type: ignore[call-overload]
        values = tuple(self.read(name, str(x.item() if hasattr(x, "item") else x).strip()) for x in items)
        if not isinstance(self.default, tuple):
            if len(values) != 1:
                raise InputError(f"{name} takes one value only, not {len(values)}")
            return values[0]
        if not values:
            raise InputError(f"{name} takes one or more values")
        for at, value in enumerate(values if self.read is not real else ()):  # UEs may have equal powers
            if value in values[:at]:
                raise InputError(f"{name} lists {value} twice")
        return values


def option(default: Any, read: Reader, group: str, meaning: str) -> Any:
    return field(default=default, metadata={"option": Option(default, read, group, meaning)})


_PHYSICS = {
    parameter.name: Option(
        () if parameter.name == "ue_power" else None,
        {bool: switch, int: whole()}.get(type(parameter.default), real),
        "physics",
        parameter.metadata["help"],
    )
    for parameter in fields(Scenario)
    if parameter.metadata
}


@dataclass(frozen=True, kw_only=True)
class Options:
    scenario: str = option("paper", one_of(SCENARIOS), "network", ", ".join(SCENARIOS))
    aps: tuple[int, ...] = option((), whole(), "network", "M, access points (paper: 80)")
    ues: tuple[int, ...] = option((), whole(), "network", "K, users (paper: 40)")
    antennas: tuple[int, ...] = option((), whole(), "network", "N, antennas per AP (paper: 4)")
    pilots: tuple[int, ...] = option((), whole(), "network", "tau_p, orthogonal pilots (paper: 1)")
    channel: tuple[str, ...] = option(
        (), one_of((*CHANNELS, SAMPLES)), "network", f"{', '.join(CHANNELS)} (default: all that apply)"
    )
    estimator: str = option("mmse", one_of(ESTIMATORS), "processing", ", ".join(ESTIMATORS))
    decoding: str = option("lsfd", one_of(DECODINGS), "processing", f"for local schemes: {', '.join(DECODINGS)}")
    downlink_power: str | None = option(
        None, one_of(DOWNLINK_POWERS), "processing", f"{', '.join(DOWNLINK_POWERS)} (default: the scenario's split)"
    )
    setup_file: Path | None = option(None, path, "your data", "setups from .npz or .mat, in place of drawn ones")
    map: tuple[str, ...] = option((), as_typed, "your data", "what its variables mean: quantity=variable:axes:unit")
    ap_positions: Path | None = option(None, path, "your data", "a CSV in metres")
    ue_positions: Path | None = option(None, path, "your data", "a CSV in metres")
    seed: int = option(0, whole(0), "run", "one seed for everything")
    dtype: str = option("complex64", one_of(("complex64", "complex128")), "run", "complex64 or complex128, per block")
    accelerator: str = option("auto", one_of(("auto", "cpu", "cuda", "gpu")), "run", "cpu, cuda, or auto for either")
    devices: int | None = option(None, whole(), "run", "processes per node (default: 1, or the launcher's)")
    num_nodes: int | None = option(None, whole(), "run", "nodes, under torchrun or SLURM (default: the launcher's)")
    out: Path | None = option(None, path, "run", "the run's folder; give it again to resume (default: new, in runs/)")
    physics: dict[str, Any] = field(default_factory=dict)  # the scenario's parameters that were overridden

    @classmethod
    def declared(cls) -> dict[str, Option]:
        return {f.name: f.metadata["option"] for f in fields(cls) if f.metadata} | _PHYSICS

    @classmethod
    def create(cls, config: str | Path | None = None, **given: Any) -> Self:
        """The options in a YAML file, overridden by those keywords that are not None."""
        values = ({} if config is None else cls._from_file(Path(config))) | cls._parsed(given)
        physics = {name: values.pop(name) for name in _PHYSICS if name in values}
        return cls(**values, physics=physics)

    @classmethod
    def _parsed(cls, given: Mapping[str, object]) -> dict[str, Any]:
        declared = cls.declared()
        for name in given:
            check_choice("option", name, declared)
        return {name: declared[name].parse(name, value) for name, value in given.items() if value is not None}

    @classmethod
    def _from_file(cls, config: Path) -> dict[str, Any]:
        settings = read_settings(config)
        try:
            if (version := whole()("format", str(settings.pop("format", FORMAT)))) != FORMAT:
                raise InputError(f"config format {version} needs a newer cfbeam")
            values = cls._parsed(settings)
        except InputError as error:
            raise InputError(f"{config}: {error}") from error
        return {name: config.parent / x if isinstance(x, Path) else x for name, x in values.items()}

    def recorded(self) -> dict[str, Any]:
        """The options that are set and decide the results, as plain values."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.metadata} | self.physics
        return {
            name: str(x.absolute()) if isinstance(x, Path) else list(x) if isinstance(x, tuple) else x
            for name, x in values.items()
            if x not in (None, ()) and name not in _UNRECORDED
        }

    def to_yaml(self) -> str:
        """A config that repeats the run."""
        values = {"format": FORMAT} | self.recorded()
        return yaml.safe_dump(values, sort_keys=False, default_flow_style=None, allow_unicode=True)
