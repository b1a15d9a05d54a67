"""One job's work on a device."""

import threading
from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfbeam._commands.assembly.footprint import describe_size
from cfbeam._commands.assembly.networks import Drop
from cfbeam._commands.corrections import REVISION
from cfbeam._numerics.checks import collected_warnings, deferred
from cfbeam._numerics.memory import default_chunk, is_out_of_memory
from cfbeam.combiners.cost import batch_cost
from cfbeam.errors import AccuracyWarning, AssumptionWarning, InputError, LimitWarning
from cfbeam.evaluate.jobs import Job, Pass, list_passes
from cfbeam.evaluate.plan import Plan
from cfbeam.evaluate.store import Numbers, Record
from cfbeam.evaluate.study import Curve
from cfbeam.network.gains import faint_ues
from cfbeam.network.setup import Setup
from cfbeam.simulation.outcome import Outcome
from cfbeam.simulation.simulation import SCALED_BACK


class Found(NamedTuple):
    """A curve's outcome on some of a job's setups."""

    curve: Curve
    rows: slice
    setup: Setup
    outcome: Outcome


class Worker:
    """Several threads may call `run`. On a GPU one computes while the next draws its setups."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        self.plan = plan
        self.device = device
        self.turn = threading.Lock() if device.type == "cuda" else nullcontext()
        self.most_setups: int | None = None  # these two shrink when memory runs out
        self.chunk = plan.options.chunk
        for module in plan.modules.all():
            module.to(device)

    def run(self, job: Job) -> list[Record]:
        """The job's results. If memory runs out, the batch is halved, and then the chunk."""
        size = self.most_setups or len(job.setups)
        if len(job.setups) > size:
            return [
                record
                for first in range(0, len(job.setups), size)
                for record in self.run(job._replace(setups=job.setups[first : first + size]))
            ]
        try:
            return [self._measure(job)]
        except InputError:
            for setup in job.setups if len(job.setups) > 1 else ():  # to name the one at fault
                self.run(job._replace(setups=(setup,)))
            raise
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error) or not self._shrink(job):
                raise
        return self.run(job)  # outside the handler, whose traceback holds the tensors

    def _shrink(self, job: Job) -> bool:
        point = self.plan.networks.points[job.point]
        if len(job.setups) > 1:
            self.most_setups = len(job.setups) // 2
            return True
        chunk = min(self.chunk or default_chunk(point.aps * point.ues * point.antennas, self.device), self.plan.blocks)
        self.chunk = max(chunk // 2, 1)
        return chunk > 1

    def outcomes(self, job: Job) -> Iterator[Found]:
        plan = self.plan
        point = self.plan.networks.points[job.point]
        passes = list_passes(self.plan, job)
        together = [(slice(None), Drop(plan.networks, point, job.setups, plan.stream, self.device))]
        alone = [
            (slice(row, row + 1), Drop(plan.networks, point, index, plan.stream, self.device))
            for row, index in enumerate(job.setups)
        ]
        work = [(one, rows, drop) for one in passes for rows, drop in (alone if one.needs.one_by_one else together)]
        with deferred():
            for one, _, drop in work:
                drop.unassigned(one.needs.channel)
        with self.turn:
            for one, rows, drop in work:
                try:
                    with deferred():
                        setup, outcomes = self._compare(one, drop)
                except InputError as error:
                    setups = (
                        f"setup {job.setups[0]}"
                        if len(job.setups) == 1
                        else f"setups {job.setups[0]} to {job.setups[-1]}"
                    )
                    raise InputError(f"{setups} ({describe_size(point)}, {one.needs.channel}): {error}") from error
                yield from (Found(curve, rows, setup, outcomes[curve.scheme]) for curve in one.curves)

    def _compare(self, one: Pass, drop: Drop) -> tuple[Setup, dict[str, Outcome]]:
        modules = self.plan.modules
        channel = one.needs.channel
        setup = drop.setup(channel, *modules.rules(one.choice), *one.needs.pilots_for or ()).rounded()
        simulation = modules.simulation(one.choice, drop.channel(channel), one.links, self.plan.blocks, self.chunk)
        outcomes = simulation.compare(
            setup, [modules.get("schemes", name) for name in one.schemes], drop.generators("draws")
        )
        return setup, dict(zip(one.schemes, outcomes, strict=True))

    @torch.no_grad()
    def _measure(self, job: Job) -> Record:
        study = self.plan.study
        point = study.points[job.point]
        curves = [study.curves[at] for at in job.curves]
        with collected_warnings() as warnings:
            found = list(self.outcomes(job))
        numbers = Numbers(
            *(
                np.repeat(x[None], len(curves), 0)
                for x in Numbers.unknown(len(job.setups), point.sizes[1], point.arrays)
            )
        )
        counted: dict[tuple[int, str], dict[str, Tensor]] = {}
        on_device = [_on_device(entry, counted) for entry in found]
        values = torch.cat([x.reshape(-1) for named in on_device for x in named.values()]).numpy(force=True)
        for (curve, rows, setup, outcome), named in zip(found, on_device, strict=True):
            at = curves.index(curve)
            for name, x in named.items():
                getattr(numbers, name)[at, rows] = values[: x.numel()].reshape(x.shape)
                values = values[x.numel() :]
            scheme = self.plan.modules.get("schemes", curve.scheme)
            numbers.cost[at, rows] = batch_cost(scheme, setup, curve.choice.decoding or "lsfd")
            numbers.seconds[at, rows] = outcome.seconds / len(outcome.double)
            numbers.double[at, rows] = outcome.double
            numbers.revision[at, rows] = REVISION
        # The other warnings are counted, and become notes with figures.
        notes = [
            f"warning: {x}"
            for x in warnings
            if isinstance(x, AccuracyWarning | AssumptionWarning | LimitWarning) and str(x) != SCALED_BACK
        ]
        return Record(
            [study.identity(curve) for curve in curves], list(job.setups), numbers, list(dict.fromkeys(notes))
        )


def _on_device(found: Found, counted: dict[tuple[int, str], dict[str, Tensor]]) -> dict[str, Tensor]:
    """The fields of `Numbers` that are read from the device, all in one go."""
    setup = found.setup
    outcome = found.outcome
    link = found.curve.link
    if (id(setup), link) not in counted:
        unserved = {} if setup.serving is None else {"unserved": (~setup.serving.any(-2)).sum(-1)}
        counted[id(setup), link] = {"faint": faint_ues(setup, link).sum(-1), **unserved}
    named: dict[str, Tensor | None] = {"se": outcome.se[link], "watts": outcome.power}
    if link == "downlink" and outcome.radiated is not None:
        named |= {
            "watts": outcome.radiated.sum(-2),
            "ap_power": outcome.ap_power,
            "gap": outcome.gap,
            "load": outcome.load,
        }
    return {name: x for name, x in named.items() if x is not None} | counted[id(setup), link]
