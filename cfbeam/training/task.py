"""A checked training problem: the model, its data, its objective and its baselines."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cfbeam.channels import SampledChannel
from cfbeam.errors import InputError
from cfbeam.learning.checkpoint import load_model
from cfbeam.numerics.random import derive_seed, seeded
from cfbeam.power.uplink import UplinkPower
from cfbeam.runs import names
from cfbeam.runs.hardware import Hardware, describe_size, setup_bytes
from cfbeam.runs.models import simulation, try_out
from cfbeam.runs.networks import Networks
from cfbeam.training.objectives import OBJECTIVES
from cfbeam.training.options import TrainingOptions

_VALIDATION_BLOCKS = 500


class System(NamedTuple):
    combiner: nn.Module
    uplink_power: nn.Module | None


class Trained(NamedTuple):
    """What `train` returns. The figures are the objective on the validation setups, in bit/s/Hz."""

    model: nn.Module
    checkpoint: Path
    curve: dict[int, float]  # by step
    baselines: dict[str, float]


class Task:
    """Example i of a stream is the same in every process and after every restart."""

    def __init__(self, options: TrainingOptions, model: nn.Module | None) -> None:
        self.options, self.hardware, self.networks = options, Hardware.of(options), Networks(options)
        if options.learning_rate <= 0:
            raise InputError(f"learning_rate must be positive, not {options.learning_rate}")
        if options.downlink_power and options.link != "downlink":
            raise InputError(f"--downlink-power {options.downlink_power} is for the downlink, and --link is uplink")
        if options.downlink_power in ("max-min", "sum-se"):
            raise InputError(f"--downlink-power {options.downlink_power} is a search that gives no gradients")
        self.model = self._model() if model is None else model
        if not any(weights.requires_grad for weights in self.model.parameters()):
            raise InputError(f"{options.model} has no parameters to train")
        self.system, self.baselines = self._systems()
        self.notes = list(self.networks.notes)
        self.inputs = self.networks.hashes | {"model": names.fingerprint(self.model)}
        for point in self.networks.points:
            needed = setup_bytes(point, [self.system.combiner], False, options.realizations * options.batch)
            self.hardware.require(needed, f"a training step with {describe_size(point)}")
        self._split_file()
        point = max(self.networks.points, key=lambda scenario: scenario.aps)
        setup, channel = self.networks.get(point, self.networks.channels[0], 0, "training")
        combiner_name = options.model if self.system.uplink_power is None else options.combiner or "l-mmse"
        self.notes += try_out(
            combiner_name, self.system.combiner.cpu().eval(), simulation(options, point, channel), setup
        )

    def _model(self) -> nn.Module:
        name = self.options.model
        if names.is_checkpoint(name):
            return load_model(Path(name))
        return names.fresh_model(name, derive_seed(self.options.seed, "weights"))

    def _systems(self) -> tuple[System, dict[str, System]]:
        options = self.options
        if isinstance(self.model, UplinkPower):
            combiner = names.scheme(options.combiner or "l-mmse").requires_grad_(False)
            policies = options.baselines or ("full", "fractional", "max-min")
            return System(combiner, self.model), {name: System(combiner, names.uplink_power(name)) for name in policies}
        if options.combiner:
            raise InputError(f"--combiner is for power models, and {options.model} is a combiner itself")
        schemes = options.baselines or ("l-mmse", "gsli-mmse", "team-mmse")
        return System(self.model, None), {name: System(names.scheme(name), None) for name in schemes}

    def _split_file(self) -> None:
        """A file's last setups, a fifth at most, are held out for validation."""
        count = self.networks.file.count if self.networks.file else 0
        held_out = min(self.options.validation_setups, max(count // 5, 1)) if count > 1 else 0
        self.file_setups = {
            "training": range(count - held_out),
            "validation": range(count - held_out if held_out else 0, count),
        }
        if count == 1:
            self.notes.append("the file has one setup, so validation is on the training setup")

    def se(self, system: System, stream: str, index: int, device: torch.device) -> Tensor:
        """The served UEs' SE on example `index` of the stream `training` or `validation`."""
        options, networks = self.options, self.networks
        choice = np.random.default_rng(derive_seed(options.seed, f"{stream} choice", index))
        point = networks.points[choice.integers(len(networks.points))]
        name = networks.channels[index % len(networks.channels)]
        blocks, number = options.realizations if stream == "training" else _VALIDATION_BLOCKS, index
        if networks.file:
            pool = self.file_setups[stream]
            number = pool[choice.integers(len(pool)) if stream == "training" else index % len(pool)]
            blocks = min(blocks, networks.file.samples or blocks)
        try:
            setup, channel = networks.get(point, name, number, stream)
            if isinstance(channel, SampledChannel) and stream == "training":
                channel.samples = channel.samples[choice.permutation(len(channel.samples))[:blocks]]
            setup = setup.to(device)
            run = simulation(
                options, point, channel, blocks=blocks, links=[options.link], uplink_power=system.uplink_power
            )
            outcome = run(setup, system.combiner, seeded(derive_seed(options.seed, f"{stream} draws", index)))
        except InputError as error:
            raise InputError(f"{stream} setup {index} ({describe_size(point)}, {name}): {error}") from error
        return outcome.se[options.link][setup.served.any(-2)]

    def loss(self, first: int, device: torch.device) -> Tensor:
        climbed, indices = OBJECTIVES[self.options.objective][0], range(first, first + self.options.batch)
        with torch.random.fork_rng(devices=[]):  # dropout, too, must be the same after a restart
            torch.default_generator.manual_seed(derive_seed(self.options.seed, "model noise", first))
            return -torch.stack([climbed(self.se(self.system, "training", index, device)) for index in indices]).mean()

    @torch.no_grad()
    def validate(self, system: System, device: torch.device) -> float:
        for module in filter(None, system):
            module.to(device).eval()
        reported, indices = OBJECTIVES[self.options.objective][1], range(self.options.validation_setups)
        return float(torch.stack([reported(self.se(system, "validation", index, device)) for index in indices]).mean())
