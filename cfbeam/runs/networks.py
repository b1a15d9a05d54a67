"""A run's setups: drawn from a scenario, drawn at given positions, or read from a file."""

import itertools
from typing import Any

from cfbeam.channels import Channel
from cfbeam.errors import InputError
from cfbeam.io.files import sha256
from cfbeam.io.positions import load_positions
from cfbeam.io.setups import SetupFile
from cfbeam.network.scenario import Scenario
from cfbeam.network.setup import Setup
from cfbeam.numerics.random import derive_seed, seeded
from cfbeam.runs.names import CHANNELS
from cfbeam.runs.options import SAMPLES, SIZES, Options

_POSITIONS = {"ap_positions": "aps", "ue_positions": "ues"}
# The parameters that still act on a file's setups, each with the quantity that overrules it if the file has that.
_FILLS = {"ue_power": "power", "clusters": "serving", "ap_power": "ap_power", "tau_c": "tau_c"}


class Networks:
    """Every setup that the options describe.

    Attributes:
        points: a scenario for each combination of the swept sizes.
        channels: the names of the channels to run.
        notes: what the user should know about how the input was completed.
        hashes: SHA-256 of each input file, by option.
    """

    def __init__(self, options: Options) -> None:
        self.seed = options.seed
        files = {name: path for name in ("setup_file", *_POSITIONS) if (path := getattr(options, name))}
        if options.map and not options.setup_file:
            raise InputError("--map describes a --setup-file, and none is given")
        if options.setup_file and len(files) > 1:
            raise InputError("give --setup-file or position files, not both")
        self.file = SetupFile(options.setup_file, options.map) if options.setup_file else None
        self.positions: dict[str, Any] = {name: load_positions(files[name]) for name in _POSITIONS if name in files}
        self.points = self._file_points(self.file, options) if self.file else self._drawn_points(options)
        self.channels = self._channels(options)
        self.notes = _supplied(self.file, self.points[0], options) if self.file else []
        self.hashes = {name: sha256(path) for name, path in files.items()}

    def _drawn_points(self, options: Options) -> list[Scenario]:
        fixed: dict[str, Any] = {"wrap_around": False} if self.positions else {}
        for name, positions in self.positions.items():
            size = _POSITIONS[name]
            if getattr(options, size) not in ((), (len(positions),)):
                raise InputError(f"--{size} contradicts {getattr(options, name)}, which has {len(positions)} positions")
            fixed[size] = len(positions)
        return [Scenario.named(options.scenario, **fixed | options.physics | sizes) for sizes in _sweep(options)]

    def _file_points(self, file: SetupFile, options: Options) -> list[Scenario]:
        free = {name for name, quantity in _FILLS.items() if quantity not in file.arrays} | (SIZES - file.fixed.keys())
        if file.noise_power is None:
            free |= {"bandwidth", "noise_figure_db"}
        for sizes in _sweep(options):
            for name, value in (sizes | options.physics).items():
                if name not in free and value != file.fixed.get(name):
                    has = f", which have {name} = {file.fixed[name]}" if name in file.fixed else ""
                    raise InputError(f"--{name.replace('_', '-')} cannot change the setups in {file.path}{has}")
        points = [file.scenario(options.scenario, **options.physics | sizes) for sizes in _sweep(options)]
        for point in points:
            file.check(point)
        return points

    def _channels(self, options: Options) -> tuple[str, ...]:
        source = str(self.file.path) if self.file else f"the scenario {options.scenario}"
        if self.file and self.file.samples:
            if options.channel not in ((), (SAMPLES,)):
                raise InputError(f"{source} holds channel samples, so --channel cannot choose a model")
            return (SAMPLES,)
        line_of_sight = self.file.line_of_sight if self.file else self.points[0].line_of_sight
        possible = tuple(CHANNELS) if line_of_sight else ("rayleigh",)
        for name in (name for name in options.channel if name not in possible):
            needs = "channel samples" if name == SAMPLES else "line-of-sight paths"
            raise InputError(f"--channel {name} needs {needs}, and {source} has none")
        return options.channel or possible

    def get(self, point: Scenario, channel: str, index: int, stream: str) -> tuple[Setup, Channel]:
        """Setup `index` of a named random stream. Its layout is the same for every channel, N and τ_p."""
        if self.file:
            source = self.file.channel(index, point) if channel == SAMPLES else CHANNELS[channel]()
            return self.file.setup(index, point), source
        layout = point.layout(seeded(derive_seed(self.seed, f"{stream} layout", index)), **self.positions)
        return point.build(layout, rayleigh=channel == "rayleigh"), CHANNELS[channel]()


def _sweep(options: Options) -> list[dict[str, int]]:
    given = {name: values for name in SIZES if (values := getattr(options, name))}
    return [dict(zip(given, values, strict=True)) for values in itertools.product(*given.values())]


def _supplied(file: SetupFile, point: Scenario, options: Options) -> list[str]:
    """A note on what the scenario adds to a file without the user's having chosen it."""
    chosen = {*options.physics, *(name for name in SIZES if getattr(options, name))} | file.fixed.keys()
    downlink = "downlink" in getattr(options, "link", ())
    lacking = {
        f"N = {point.antennas}": "antennas" not in chosen,
        f"tau_p = {point.pilots}": "pilots" not in chosen and "pilots" not in file.arrays,
        "the book's pilot assignment": "pilots" not in file.arrays,
        "the book's clusters": point.clusters and "serving" not in file.arrays,
        f"tau_c = {point.tau_c}": "tau_c" not in chosen,
        f"{point.ue_power} W per UE": "ue_power" not in chosen and "power" not in file.arrays,
        f"a noise power of {point.noise_power:.3g} W": file.noise_power is None,
        f"a downlink limit of {point.ap_power or 'K x 0.2'} W per AP": downlink and "ap_power" not in chosen,
    }
    supplied = ", ".join(text for text, lacks in lacking.items() if lacks)
    return [f"the scenario {options.scenario} supplies what {file.path.name} lacks: {supplied}"] if supplied else []
