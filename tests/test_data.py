import pytest
import torch
from cfbeam.data import SetupDataModule
from helpers import ROOT, close, finish, launch, random_setup
from torch.utils.data import DataLoader

import cfbeam

SCENARIO = cfbeam.Scenario.urban_micro(aps=4, ues=3, antennas=2, pilots=2)
LOOP = """
import json, sys
import lightning, torch
import cfbeam
from cfbeam.data import SetupDataModule

class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.seen = torch.nn.Parameter(torch.ones(())), {"train": [], "validation": []}

    def training_step(self, setups):
        self.seen["train"] += setups.gain.sum((1, 2)).tolist()
        return self.weight * setups.power.sum()

    def validation_step(self, setups):
        self.seen["validation"] += setups.gain.sum((1, 2)).tolist()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

model, data = Recorder(), SetupDataModule(cfbeam.Scenario(aps=3, ues=2), 2, train=8, validation=5, num_workers=1)
quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, num_sanity_val_steps=0, **quiet)
trainer.fit(model, data)
torch.save(model.seen, f"rank{model.global_rank}.pt")
"""


def test_a_plain_loader_collates_setups():
    setups = [random_setup(seed=seed) for seed in range(5)]
    first, rest = DataLoader([(setup, 1) for setup in setups], batch_size=3)
    close(rest[0].R, torch.stack([setup.R for setup in setups[3:]]))
    assert len(first[0]) == 3


def test_drawn_setups_depend_on_their_index_alone():
    dataset = cfbeam.DrawnSetups(SCENARIO, 5, seed=3)
    loaded = torch.cat([batch.gain for batch in DataLoader(dataset, 2, num_workers=2)])
    close(loaded, torch.stack([setup.gain for setup in dataset]))
    assert len(loaded[:, 0, 0].unique()) == 5


def test_a_file_is_split_without_overlap(tmp_path):
    setups = SCENARIO.sample(setups=20)
    cfbeam.save_setups(setups, tmp_path / "s.npz")
    data = SetupDataModule(cfbeam.FileSetups(tmp_path / "s.npz"), 8)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    found = [sorted(x for batch in loader for x in batch.gain[:, 0, 0].tolist()) for loader in loaders]
    for own, part in zip(found, setups.gain[:, 0, 0].split([16, 2, 2]), strict=True):
        assert own == pytest.approx(sorted(part.tolist()), rel=1e-9, abs=0)


def test_ranks_and_epochs_never_share_a_training_setup(tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    finish(launch("loop.py", folder=tmp_path, PYTHONPATH=str(ROOT)))
    ranks = [torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1)]
    train, validation = (ranks[0][split] + ranks[1][split] for split in ("train", "validation"))
    assert (len(train), len(set(train)), len(validation), len(set(validation))) == (16, 16, 10, 5)
    assert not set(train) & set(validation)
