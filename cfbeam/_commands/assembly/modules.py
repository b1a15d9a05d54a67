"""The modules that the options name, and the simulation that one choice among them gives."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import nn

from cfbeam._commands.catalog import slots
from cfbeam._commands.catalog.fingerprint import fingerprint
from cfbeam._commands.options.common import SNAPSHOTS, Options
from cfbeam.channels.base import Channel
from cfbeam.combiners.base import as_combiner
from cfbeam.combiners.local import MaximumRatio
from cfbeam.combiners.small_cell import SmallCell
from cfbeam.errors import InputError
from cfbeam.moments.closed_forms import closed_form
from cfbeam.network.scenario import Scenario
from cfbeam.power.uplink import OptimizedPower
from cfbeam.precoding.base import Precoder
from cfbeam.simulation.simulation import Simulation, check_instantaneous


class Choice(NamedTuple):
    """One name for each setting, or None where it is left to the network or does not apply."""

    estimator: str | None = None
    decoding: str | None = None
    bound: str | None = None
    downlink_bound: str | None = None
    moments: str | None = None
    uplink_power: str | None = None
    downlink_power: str | None = None
    pilot_assignment: str | None = None
    clustering: str | None = None

    def merged(self, other: "Choice") -> "Choice | None":
        """The choice that serves both, if there is one."""
        pairs = list(zip(self, other, strict=True))
        return None if any(a and b and a != b for a, b in pairs) else Choice(*(a or b for a, b in pairs))


class Modules:
    """Each slot's modules by name, loaded when first asked for.

    Attributes:
        written: those that a user wrote or trained, as they are, by slot and name.
    """

    def __init__(self, options: Options, given: Mapping[tuple[str, str], nn.Module] | None = None) -> None:
        self.options = options
        self.written = dict(given or {})
        self.loaded: dict[tuple[str, str], Any] = {key: slots.adapted(*key, x) for key, x in self.written.items()}

    def get(self, slot: str, name: str | None) -> Any:
        if name is not None and (slot, name) not in self.loaded:
            module = slots.load(slot, name)
            self.loaded[slot, name] = slots.adapted(slot, name, module)
            if not slots.is_built_in(slot, name):
                self.written[slot, name] = module
        return None if name is None else self.loaded[slot, name]

    def all(self) -> Iterator[nn.Module]:
        return (module for module in self.loaded.values() if module is not None)

    def fingerprints(self) -> dict[str, str]:
        """Of every module that a user wrote or that has weights."""
        found = {}
        for (slot, name), module in (self.loaded | self.written).items():
            if (slot, name) in self.written or (module is not None and module.state_dict()):
                only = getattr(self.options, slot, None) == (name,)
                found[name if slot == "schemes" else slot if only else f"{slot} {name}"] = fingerprint(module)
        return found

    def resolve(self, asked: Choice, name: str, link: str, channel: tuple[str, Channel], point: Scenario) -> Choice:
        """`asked` for the scheme `name` on one link: with its defaults filled in, and None for what does not apply.

        Raises an `InputError` if the combination is impossible.
        """
        scheme = self.get("schemes", name)
        uplink = link == "uplink"
        if channel[0] == SNAPSHOTS and asked.estimator not in ("mmse", "perfect"):
            raise InputError(f"snapshots are known channels, so --estimator {asked.estimator} has nothing to estimate")
        asked = asked._replace(estimator="perfect") if channel[0] == SNAPSHOTS else asked
        network = Choice(asked.estimator, pilot_assignment=asked.pilot_assignment, clustering=asked.clustering)
        if isinstance(scheme, Precoder):
            return network._replace(downlink_bound=asked.downlink_bound or "instantaneous")
        estimator = self.get("estimator", asked.estimator)
        local = as_combiner(scheme).local
        downlink_power = None if uplink else asked.downlink_power or point.downlink_split
        choice = network._replace(uplink_power=asked.uplink_power or "full", downlink_power=downlink_power)
        if isinstance(scheme, SmallCell):
            closed_form(scheme, channel[1], estimator, name)
            return choice._replace(clustering=None)
        policy = self.get("downlink_power", downlink_power)
        decodes = uplink or (policy.fitted and getattr(policy, "reads_weights", True))
        if local and (decodes or isinstance(self.get("uplink_power", choice.uplink_power), OptimizedPower)):
            choice = choice._replace(
                decoding=asked.decoding
                or ("equal" if point.gains_only and isinstance(scheme, MaximumRatio) else "lsfd")
            )
        choice = choice._replace(bound=asked.bound or "uatf") if uplink and not local else choice
        choice = choice if uplink else choice._replace(downlink_bound=asked.downlink_bound or "uatf")
        if choice.bound == "instantaneous":
            check_instantaneous(channel[1], estimator)
        try:
            if "instantaneous" in (choice.bound, choice.downlink_bound):
                raise InputError(f"{name} has no closed form for the instantaneous bound")
            closed_form(scheme, channel[1], estimator, name)
            if point.spatial_correlation and not isinstance(scheme, MaximumRatio) and not self.options.setup_file:
                raise InputError(f"{name} has no closed form under correlated fading; add --spatial-correlation false")
        except InputError:
            if asked.moments == "closed-form":
                raise
            return choice._replace(moments="monte-carlo")
        return choice._replace(moments=asked.moments or ("closed-form" if point.gains_only else "monte-carlo"))

    def simulation(
        self, choice: Choice, channel: Channel, links: tuple[str, ...], blocks: int, chunk: int | None = None
    ) -> Simulation:
        return Simulation(
            channel,
            estimator=self.get("estimator", choice.estimator),
            blocks=blocks,
            links=links,
            decoding=choice.decoding or "lsfd",
            bound=choice.bound or "uatf",
            uplink_power=self.get("uplink_power", choice.uplink_power),
            downlink_power=self.get("downlink_power", choice.downlink_power),
            dtype=getattr(torch, self.options.dtype),
            chunk=chunk or self.options.chunk,
            moments=choice.moments or "monte-carlo",
            downlink_bound=choice.downlink_bound,
            prelog=self.options.prelog,
        )

    def rules(self, choice: Choice) -> tuple[Any, Any]:
        return self.get("pilot_assignment", choice.pilot_assignment), self.get("clustering", choice.clustering)
