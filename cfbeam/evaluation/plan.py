"""A checked evaluation, cut into jobs that any process can run in any order."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from cfbeam.combiners.base import as_combiner
from cfbeam.combiners.cost import cost
from cfbeam.errors import InputError
from cfbeam.evaluation.options import REALIZATIONS, SETUPS, EvaluationOptions
from cfbeam.network.scenario import Scenario
from cfbeam.numerics.random import derive_seed, seeded
from cfbeam.runs import names
from cfbeam.runs.hardware import Hardware, describe_size, setup_bytes
from cfbeam.runs.models import simulation, try_out
from cfbeam.runs.networks import Networks

STREAM = "evaluation"
_MOST_BLOCKS = 10**8


class Job(NamedTuple):
    point: int  # which combination of the swept sizes
    setup: int


class Measurement(NamedTuple):
    """One job's numbers."""

    se: NDArray[np.float64]  # [channel, scheme, link, UE]
    cost: NDArray[np.float64]  # [channel, scheme, 3]; NaN where unknown
    double: NDArray[np.bool_]  # [channel, scheme]: whether it ran in complex128
    unserved: NDArray[np.int64]  # [channel]


class Plan:
    """Everything that can be refused is refused here, before a folder is touched or Lightning is loaded."""

    def __init__(self, options: EvaluationOptions, models: Mapping[str, nn.Module]) -> None:
        self.options, self.hardware = options, Hardware.of(options)
        self.schemes = {name: models[name] if name in models else names.scheme(name) for name in options.schemes}
        self.uplink_power = names.uplink_power(options.uplink_power)
        self._refuse_idle_options()
        self.networks = Networks(options)
        self.notes = list(self.networks.notes)
        file = self.networks.file
        self.setups = self._count("setups", options.setups, SETUPS, file.count if file else None)
        self.blocks = self._count("samples", options.realizations, REALIZATIONS, file.samples if file else None)
        if self.blocks > _MOST_BLOCKS:
            raise InputError(f"realizations must be at most {_MOST_BLOCKS:,}; average over more setups instead")
        self.job_bytes = max(self._check_memory(point) for point in self.networks.points)
        own = {
            name: module for name, module in self.schemes.items() if name in models or name.lower() not in names.SCHEMES
        }
        self._try_out(own)
        self.inputs = {"accelerator": self.hardware.accelerator, **self.networks.hashes}
        if self.uplink_power and options.uplink_power.lower() not in names.UPLINK_POWERS:
            own["uplink_power"] = self.uplink_power
        for name, module in (*self.schemes.items(), ("uplink_power", self.uplink_power)):
            if module is not None and (name in own or module.state_dict()):
                self.inputs[name] = names.fingerprint(module)

    @property
    def jobs(self) -> list[Job]:
        return [Job(point, setup) for point in range(len(self.networks.points)) for setup in range(self.setups)]

    def _refuse_idle_options(self) -> None:
        options, local = self.options, [as_combiner(module).local for module in self.schemes.values()]
        listed, uplink = " ".join(options.schemes), "uplink" in options.link
        if options.decoding != "lsfd" and not any(local):
            raise InputError(f"--decoding {options.decoding} is for local schemes, and there is none among {listed}")
        if options.bound != "uatf" and all(local):
            raise InputError(f"--bound {options.bound} is for centralised schemes, and there is none among {listed}")
        if options.bound != "uatf" and not uplink:
            raise InputError(f"--bound {options.bound} is for the uplink, and --link is downlink")
        if options.downlink_power and "downlink" not in options.link:
            raise InputError(f"--downlink-power {options.downlink_power} is for the downlink, and --link is uplink")

    def _count(self, what: str, asked: int | None, default: int, in_file: int | None) -> int:
        if asked and in_file and asked != in_file:
            self.notes.append(f"the file has {in_file} {what}; {min(asked, in_file)} are used, each once")
        return min(asked, in_file) if asked and in_file else asked or in_file or default

    def _check_memory(self, point: Scenario) -> float:
        needed = setup_bytes(
            point, self.schemes.values(), dependent_aps=bool(self.networks.file and self.networks.file.samples)
        )
        self.hardware.require(needed, f"one setup with {describe_size(point)}")
        series = len(self.networks.points) * len(self.networks.channels) * len(self.schemes) * len(self.options.link)
        self.hardware.require(self.setups * (24.0 * series * point.ues + 1000), f"the SE of {self.setups:,} setups")
        return needed

    def _try_out(self, own: Mapping[str, nn.Module]) -> None:
        point = max(self.networks.points, key=lambda scenario: scenario.aps)
        for channel_name in self.networks.channels:
            setup, channel = self.networks.get(point, channel_name, 0, STREAM)
            trial = simulation(self.options, point, channel, bound=self.options.bound)
            for name, module in own.items():
                self.notes += try_out(name, module.cpu(), trial, setup)

    def move_to(self, device: torch.device) -> None:
        for module in (*self.schemes.values(), self.uplink_power):
            if module is not None:
                module.to(device)

    @torch.no_grad()
    def run(self, job: Job, device: torch.device) -> Measurement:
        options, point, combiners = self.options, self.networks.points[job.point], list(self.schemes.values())
        rows = []
        for name in self.networks.channels:
            try:
                setup, channel = self.networks.get(point, name, job.setup, STREAM)
                outcomes = simulation(
                    options,
                    point,
                    channel,
                    blocks=self.blocks,
                    links=options.link,
                    bound=options.bound,
                    uplink_power=self.uplink_power,
                ).compare(setup.to(device), combiners, seeded(derive_seed(options.seed, f"{STREAM} draws", job.setup)))
            except InputError as error:
                raise InputError(f"setup {job.setup} ({describe_size(point)}, {name}): {error}") from error
            rows.append(
                (
                    [[outcome.se[link].numpy(force=True) for link in options.link] for outcome in outcomes],
                    np.array([cost(combiner, setup, options.decoding) for combiner in combiners], dtype=float),
                    [outcome.dtype == torch.complex128 for outcome in outcomes],
                    int((~setup.served.any(-2)).sum()),
                )
            )
        return Measurement(*(np.array(column) for column in zip(*rows, strict=True)))
