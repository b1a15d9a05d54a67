"""The trial that a user's module gets before a run: what it is, if its output is sound, and if it takes batches."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from cfbeam._calling import for_dtype
from cfbeam._commands.assembly.modules import Choice, Modules
from cfbeam._commands.assembly.networks import Drop, Networks
from cfbeam._commands.catalog.slots import SLOTS, declared_slot
from cfbeam._commands.options.common import SAMPLES, SNAPSHOTS
from cfbeam._numerics.checks import collected_warnings
from cfbeam._numerics.random import Seeds
from cfbeam.combiners.base import as_combiner, white_vectors
from cfbeam.combiners.local import MaximumRatio
from cfbeam.combiners.locality import check_locality
from cfbeam.errors import InputError
from cfbeam.estimators.draws import Draws
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.network.plain import call_on_gains
from cfbeam.network.setup import Setup
from cfbeam.power.uplink import UplinkPower
from cfbeam.precoding.base import Precoder, as_precoder

ROLES = {
    "combiner": "schemes",
    "precoder": "schemes",
    "uplink-power": "uplink_power",
    "downlink-power": "downlink_power",
    "pilot-assignment": "pilot_assignment",
    "clustering": "clustering",
}
_BLOCKS = 3


def _attempt(work: Callable[[], Any]) -> Any:
    """The result, or the exception."""
    try:
        return work()
    except MemoryError:
        raise
    except Exception as error:  # a user's code can raise anything
        return error


def _cause(result: Any) -> str:
    if isinstance(result, Exception):
        return f"{type(result).__name__}: {(str(result).splitlines() or [''])[0]}"
    return (
        f"it returned {f'{result.dtype} {list(result.shape)}' if isinstance(result, Tensor) else type(result).__name__}"
    )


class Trials:
    """Runs modules on the first setups of a stream.

    Attributes:
        one_by_one: the slots and names of the modules that need one setup at a time.
    """

    def __init__(self, networks: Networks, modules: Modules, stream: str) -> None:
        self.networks = networks
        self.modules = modules
        self.notes = list[str]()
        self.one_by_one: set[tuple[str, str]] = set()
        point = max(networks.points, key=lambda scenario: scenario.aps)
        file = networks.file
        self.single = Drop(networks, point, 0, stream)
        self.pair = (
            None
            if networks.channels == (SAMPLES,)
            else Drop(networks, point, [0, min(1, file.count - 1) if file else 1], stream)
        )

    @contextmanager
    def _quietly(self, module: nn.Module) -> Iterator[None]:
        modes = [(part, part.training) for part in module.modules()]
        with torch.no_grad(), torch.random.fork_rng(devices=[]), collected_warnings():
            module.cpu().eval()
            try:
                yield
            finally:
                for part, training in modes:
                    part.training = training

    def _statistics(self, drop: Drop, channel: str) -> Statistics:
        name = "perfect" if channel == SNAPSHOTS else self.modules.options.estimator[0]
        dtype = getattr(torch, self.modules.options.dtype)
        return self.modules.get("estimator", name).statistics(
            drop.setup(channel).normalized(), drop.channel(channel), dtype
        )

    def role(self, name: str, module: nn.Module, schemes_only: bool) -> str:
        """What `module` is, from its base class or else from what it makes of each kind of input."""
        if (slot := declared_slot(module)) or hasattr(module, "local"):
            roles = [role for role, own in ROLES.items() if own == (slot or "schemes")]
            if not roles:
                raise InputError(f"{name} is an estimator, which cannot be trained")
            return roles[isinstance(module, Precoder)]
        with self._quietly(module):
            statistics = self._statistics(self.single, self.networks.channels[0])
            csi = next(iter(Draws(statistics, _BLOCKS, Seeds((0,))))).csi
            setup = (self.pair or self.single).setup(self.networks.channels[0])
            tried = {"a combiner": _attempt(lambda: for_dtype(module, statistics.dtype)(csi))}
            if isinstance(tried["a combiner"], Tensor):
                return "combiner"
            tried["a precoder"] = _attempt(lambda: as_precoder(for_dtype(module, statistics.dtype))(csi.h_hat))
            found = ["precoder"] * isinstance(tried["a precoder"], Tensor)
            if not schemes_only:
                tried["a policy on gains"] = _attempt(lambda: call_on_gains(module, setup))
                found += _policy_roles(tried["a policy on gains"], setup)
        if len(found) > 1:
            argument = next(iter(inspect.signature(module.forward).parameters)).lower()
            found = (
                found[:1]
                if argument in ("h", "h_hat", "channel", "channels")
                else found[1:]
                if argument.startswith(("gain", "beta")) or self.single.point.gains_only
                else found
            )
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{name} works as {' and as '.join(found)}; say which it is with --role")
        cause = next((x for x in tried.values() if isinstance(x, Exception)), None)
        raise InputError(
            f"{name} does not work " + "; nor ".join(f"as {what} ({_cause(x)})" for what, x in tried.items())
        ) from cause

    def check(self, slot: str, name: str, role: str | None = None) -> None:
        """Refuse a module whose output has the wrong form, or whose claim to be local is false."""
        module = self.modules.written[slot, name]
        if slot == "schemes" and (role or self.role(name, module, schemes_only=True)) == "precoder":
            self.modules.loaded[slot, name] = as_precoder(module)
        with self._quietly(module):
            for channel in self.networks.channels:
                try:
                    batches = self._try(slot, name, channel)
                except InputError as error:
                    raise error if str(error).startswith(name) else InputError(f"{name}: {error}") from error.__cause__
                if not batches:
                    self.one_by_one.add((slot, name))
        if (slot, name) in self.one_by_one and self.pair:
            self.notes.append(
                f"{name} does not take a batch of setups [..., M, K], so it gets them one by one, which is slower"
            )

    def _try(self, slot: str, name: str, channel: str) -> bool:
        module = self.modules.loaded[slot, name]
        if slot == "schemes" and not isinstance(module, Precoder):
            return self._try_combiner(name, module, channel)
        if isinstance(self.modules.written[slot, name], UplinkPower):
            alone = module(self._statistics(self.single, channel))
            return self.pair is not None and _agree(
                lambda: module(self._statistics(self.pair or self.single, channel))[0], alone
            )

        def run(drop: Drop) -> None:
            choice = Choice("perfect" if channel == SNAPSHOTS else "mmse")._replace(
                **{} if slot == "schemes" else {slot: name}
            )
            simulation = self.modules.simulation(choice, drop.channel(channel), ("downlink",), 2)
            simulation(
                drop.setup(channel, *self.modules.rules(choice)).rounded(),
                module if slot == "schemes" else MaximumRatio(),
            )

        together = _attempt(lambda: run(self.pair or self.single))
        if together is not None and _attempt(lambda: run(self.single)) is not None:
            plain = (
                ""
                if declared_slot(self.modules.written[slot, name]) or slot == "schemes"
                else f"it is not a subclass of {SLOTS[slot].bases[0].__name__}, so it was given gains [..., M, K]: "
            )
            raise together if isinstance(together, InputError) else InputError(plain + _cause(together)) from together
        return together is None

    def _try_combiner(self, name: str, module: nn.Module, channel: str) -> bool:
        def vectors(statistics: Statistics, white: Tensor) -> Tensor:
            combiner = for_dtype(as_combiner(module), statistics.dtype)
            return white_vectors(combiner, Estimate(statistics, white=white), combiner.prepare(statistics))

        statistics = self._statistics(self.pair or self.single, channel)
        white = next(iter(Draws(statistics, _BLOCKS, Seeds((0,))))).csi.white
        first = statistics.rows(torch.tensor(0))
        alone = vectors(first, white[:, 0] if self.pair else white)
        check_locality(module, first, name)
        if not hasattr(module, "local"):
            self.notes.append(f"{name} does not declare local = True, so it counts as centralised")
        return self.pair is not None and _agree(lambda: vectors(statistics, white)[:, 0], alone)


def _agree(batched: Callable[[], Tensor], alone: Any) -> bool:
    return _attempt(lambda: bool((batched() - alone).norm() <= 1e-3 * alone.norm())) is True


def _policy_roles(output: Any, setup: Setup) -> list[str]:
    if not isinstance(output, Tensor) or not output.is_floating_point():
        return []
    M = setup.aps
    K = setup.ues
    shapes = {"downlink-power": (M, K), "uplink-power": (K,), "pilot-assignment": (K, setup.tau_p)}
    return [role for role, shape in shapes.items() if output.shape == (*setup.batch_shape, *shape)]
