"""Monte Carlo evaluation as a `LightningModule`."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn

from cfbeam._numerics.random import seeded
from cfbeam.errors import InputError, check_count
from cfbeam.lightning.places import Place, Places
from cfbeam.network.setup import Setup
from cfbeam.simulation.simulation import Simulation

SE = dict[str, dict[str, Tensor]]  # by scheme and link


class Evaluation(LightningModule):
    """Scores schemes on batches of setups, in any `Trainer`'s `test`, `validate` or `predict`.

    A step takes a batch of setups, and returns its SE by scheme and link, each `[S, K]`. A setup's draws depend on
    `seed` and on its index in the dataset alone, so neither the batch size nor the number of processes changes a
    result. A setup that a distributed sampler repeats counts once.

    `test` and `validate` log `uplink_se/NAME` and `downlink_se/NAME`: the mean over all setups and UEs.

    Args:
        simulation: the channel, the estimator, the blocks and the links.
        schemes: the combiners and precoders by name.
        seed: of the draws.

    Attributes:
        se: after a run, and on every rank, `se[name][link]` is `[setups, K]` on the CPU, in the dataset's order.
            The setups of several loaders follow one another.

    Examples:
        >>> import cfbeam, lightning
        >>> from torch.utils.data import DataLoader
        >>> simulation = cfbeam.Simulation(cfbeam.RicianChannel(), blocks=32)
        >>> module = Evaluation(simulation, {"a": cfbeam.LocalMMSE(), "b": cfbeam.GSLIMMSE()})
        >>> setups = cfbeam.DrawnSetups(cfbeam.Scenario.paper(aps=6, ues=4), 7)
        >>> trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
        >>> _ = trainer.test(module, DataLoader(setups, batch_size=3), verbose=False)
        >>> module.se["b"]["uplink"].shape
        torch.Size([7, 4])
    """

    _every_rank_has_se = True

    def __init__(self, simulation: Simulation, schemes: Mapping[str, nn.Module], seed: int = 0) -> None:
        super().__init__()
        if not isinstance(simulation, Simulation):
            raise InputError(f"Evaluation takes a Simulation first, not a {type(simulation).__name__}")
        if not isinstance(schemes, Mapping) or not schemes:
            raise InputError("Evaluation takes its schemes by name, as in {'local': cfbeam.LocalMMSE()}")
        check_count("seed", seed, least=0)
        self.simulation = simulation
        self.names = list(schemes)
        self.schemes = nn.ModuleList(schemes.values())  # a ModuleDict would refuse a name with a dot
        self.seed = seed
        self.se: SE = {}
        self._places: list[Places] = []
        self._found: dict[Place, SE] = {}

    def start(self, loaders: Any) -> None:
        """Begin a pass over the setups."""
        if not isinstance(loaders, CombinedLoader):
            loaders = CombinedLoader(loaders, "sequential")
        self._places = [Places(loader, number) for number, loader in enumerate(loaders.flattened)]
        self._found = {}

    def score(self, batch: Setup, batch_index: int, loader: int) -> SE:
        """One step's SE, each `[S, K]`."""
        if not isinstance(batch, Setup):
            raise InputError(f"Evaluation takes batches that are a Setup, not a {type(batch).__name__}")
        places = self._places[loader].of_batch(batch_index, batch.batch_shape.numel())
        generators = [seeded(place.seed(self.seed)) for place in places]
        with torch.autocast(self.device.type, enabled=False):  # mixed precision would round the real products
            outcomes = self.simulation.compare(batch, list(self.schemes), generators)
        se: SE = {}
        for name, outcome in zip(self.names, outcomes, strict=True):
            se[name] = {link: x.detach().reshape(len(places), -1).cpu() for link, x in outcome.se.items()}
        for row, place in enumerate(places):
            self._found[place] = {name: {link: x[row].clone() for link, x in se[name].items()} for name in se}
        return se

    def gather(self) -> SE:
        """The SE of all ranks' steps."""
        found = dict(self._found)
        if self.trainer.world_size > 1:
            per_rank: list[Any] = [None] * self.trainer.world_size
            torch.distributed.all_gather_object(per_rank, self._found)
            found = {place: se for own in per_rank for place, se in own.items()}
        rows = [found[place] for place in sorted(found)]
        if not rows:
            return {}
        se: SE = {}
        for name, links in rows[0].items():
            se[name] = {link: _stacked([row[name][link] for row in rows]) for link in links}
        return se

    def setup(self, stage: str) -> None:
        if str(self.trainer.precision).endswith("-true") and self.trainer.precision != "32-true":
            raise InputError(
                f"precision={self.trainer.precision!r} would cast the real tensors and skip the complex ones. Keep the "
                "Trainer's default, and choose the precision with Simulation(dtype=...)"
            )

    def on_test_epoch_start(self) -> None:
        self.start(self.trainer.test_dataloaders)

    def on_validation_epoch_start(self) -> None:
        self.start(self.trainer.val_dataloaders)

    def on_predict_epoch_start(self) -> None:
        self.start(self.trainer.predict_dataloaders)

    def test_step(self, batch: Setup, batch_idx: int, dataloader_idx: int = 0) -> SE:
        return self.score(batch, batch_idx, dataloader_idx)

    def validation_step(self, batch: Setup, batch_idx: int, dataloader_idx: int = 0) -> SE:
        return self.score(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Setup, batch_idx: int, dataloader_idx: int = 0) -> SE:
        return self.score(batch, batch_idx, dataloader_idx)

    def on_test_epoch_end(self) -> None:
        self.se = self.gather()
        self._log_means()

    def on_validation_epoch_end(self) -> None:
        self.se = self.gather()
        self._log_means()

    def on_predict_epoch_end(self) -> None:
        self.se = self.gather()  # Lightning allows no logging here

    def _log_means(self) -> None:
        for name, links in self.se.items():
            for link, se in links.items():
                everywhere = self._every_rank_has_se
                self.log(f"{link}_se/{name}", float(se.mean()), sync_dist=everywhere, rank_zero_only=not everywhere)


def _stacked(rows: list[Tensor]) -> Tensor:
    if len({row.shape for row in rows}) > 1:
        raise InputError("Evaluation.se is [setups, K], so all setups need the same number of UEs; run each size apart")
    return torch.stack(rows)
