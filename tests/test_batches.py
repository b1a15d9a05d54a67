"""A batch gives what its setups give alone, in any chunks, with gradients that replay them."""

import warnings

import own_models
import pytest
import torch
from counting import counting, per_setup_in_the_command
from helpers import CHANNELS, DOUBLE, ESTIMATORS, close, paper_schemes, random_setup, rng, within

import cfbeam
from cfbeam import Scenario, Simulation

RANDOM = CHANNELS["rician-random"]


def se(outcomes):
    return torch.stack([x for outcome in outcomes for x in outcome.se.values()])


@pytest.mark.parametrize("name", ["paper", "urban-micro", "three-slope"])
def test_a_drawn_batch_is_a_sequence_of_setups(name):
    scenario = Scenario.named(name, aps=5, ues=4, pilots=2)
    generator = rng()
    setups = scenario.sample(rng(), setups=6)
    singles = [scenario.sample(generator) for _ in range(6)]
    for batched, single in zip(setups, singles, strict=True):
        close(batched.R, single.R)
        assert torch.equal(batched.pilots, single.pilots)
        assert torch.equal(batched.served, single.served)
    assert (len(setups), len(setups[1:5]), len(setups[torch.arange(6) > 3]), setups[-1].batch_shape) == (6, 4, 2, ())
    assert setups.to("meta", non_blocking=True).device.type == "meta"
    assert len(repr(setups)) < 120
    with pytest.raises(TypeError, match="not a batch"):
        len(singles[0])


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"estimator": ESTIMATORS["perfect"], "decoding": "near-lsfd", "downlink_bound": "instantaneous"},
        {"uplink_power": cfbeam.SumSEPower(3), "downlink_power": cfbeam.SumSEDownlink(30)},
        {"downlink_power": cfbeam.MaxMinDownlink()},
    ],
)
@torch.no_grad()
def test_no_result_depends_on_the_batch_or_the_chunk(settings):
    setups = random_setup(aps=3, ues=4, clusters=True, batch=(3,))
    loud = torch.tensor([1, 1e6, 1])
    setups = setups.replace(
        R=setups.R * loud[:, None, None, None, None] ** 0.1, los=setups.los * loud[:, None, None, None] ** 0.5
    )
    schemes = [*paper_schemes(), cfbeam.TeamMMSE(64), cfbeam.RZF()]
    with pytest.warns(cfbeam.PrecisionWarning):
        together = Simulation(RANDOM, blocks=200, chunk=70, **settings).compare(
            setups, schemes, [rng(at) for at in range(3)]
        )
    assert together[0].double == (False, True, False)
    with warnings.catch_warnings(action="ignore"):
        for at, setup in enumerate(setups):
            within(
                se(together)[:, at],
                se(Simulation(RANDOM, blocks=200, **settings).compare(setup, schemes, rng(at))),
                1e-3,
            )


def test_chunks_need_not_follow_the_pieces_in_which_blocks_are_drawn():
    setup = random_setup()
    first, *others = (
        Simulation(RANDOM, blocks=2100, chunk=chunk, dtype=DOUBLE).compare(setup, paper_schemes(), rng())
        for chunk in (None, 700, 2100)
    )
    for other in others:
        close(se(other), se(first))


def test_one_stream_keeps_its_draws_when_precision_splits_the_batch():
    setups = random_setup(batch=(2, 2))
    setups = setups.replace(los=setups.los * torch.tensor([[1, 1e3], [1, 1]])[..., None, None, None])
    with pytest.warns(cfbeam.PrecisionWarning):
        mixed = Simulation(RANDOM, blocks=50).compare(setups, paper_schemes(), rng())
    within(se(mixed), se(Simulation(RANDOM, blocks=50, dtype=DOUBLE).compare(setups, paper_schemes(), rng())), 1e-4)


class Dropped(own_models.Tilted):
    def forward(self, csi):
        return super().forward(csi) * (1 + torch.rand(csi.h_hat.shape[:-1])[..., None]) * csi.statistics.W.real.mean()


@pytest.mark.parametrize("estimator", ["mmse", "ls"])
@pytest.mark.parametrize(
    "scheme", [cfbeam.GSLIMMSE(), cfbeam.CentralizedMMSE(), cfbeam.TeamMMSE(32), cfbeam.RZF(), Dropped()], ids=type
)
def test_replayed_gradients_equal_those_of_plain_autograd(scheme, estimator):
    setup = random_setup()
    simulation = Simulation(RANDOM, estimator=ESTIMATORS[estimator], blocks=50, chunk=12, dtype=DOUBLE)

    def total(R, power):
        torch.manual_seed(0)
        return se([simulation(setup.replace(R=R, power=power), scheme, rng())]).sum()

    inputs = [x.clone().requires_grad_() for x in (setup.R, setup.power)]
    with warnings.catch_warnings(action="ignore"):
        for replayed, kept in zip(
            torch.autograd.grad(total(*inputs), inputs),
            torch.func.grad(total, (0, 1))(setup.R, setup.power),
            strict=True,
        ):
            close(replayed, kept, 1e-8)


def test_a_replay_uses_the_weights_that_functional_call_lent():
    class System(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scheme = own_models.Tilted()

        def forward(self, chunk):
            return se([Simulation(RANDOM, blocks=40, chunk=chunk)(random_setup(), self.scheme, rng())]).sum()

    lent = {"scheme.layer.weight": torch.randn(2, 2, dtype=torch.complex64, generator=rng(), requires_grad=True)}
    close(
        *(
            torch.autograd.grad(torch.func.functional_call(System(), lent, chunk), lent.values())[0]
            for chunk in (8, 40)
        ),
        1e-4,
    )


@pytest.mark.parametrize("scheme", [cfbeam.GSLIMMSE(), cfbeam.CentralizedMMSE(), own_models.Tilted()], ids=type)
def test_what_is_kept_for_the_backward_pass_does_not_grow_with_the_blocks(scheme):
    def kept(blocks):
        setup = random_setup()
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            Simulation(RANDOM, blocks=blocks, chunk=32)(setup.replace(R=setup.R.requires_grad_()), scheme)
        return sum(sizes)

    assert kept(960) == kept(96)


@pytest.mark.parametrize(
    "scheme",
    [cfbeam.CentralizedMMSE, cfbeam.PartialMMSE, cfbeam.GSLIMMSE, cfbeam.LocalPartialMMSE, cfbeam.DistributedOBE],
)
def test_clustered_schemes_do_not_loop_over_the_ues(scheme, monkeypatch):
    monkeypatch.setenv("CFBEAM_FUSED", "0")

    def operations(ues):
        setup = random_setup(aps=6, ues=ues, tau_p=ues // 2, clusters=True)
        with counting() as counts:
            Simulation(RANDOM, blocks=8)(setup, scheme())
        return counts.operations.total()

    assert operations(16) <= operations(4) + 10


def test_the_optimisers_seldom_read_the_device(monkeypatch):
    monkeypatch.setenv("CFBEAM_FUSED", "0")
    setups = Scenario.paper(aps=8, ues=5).sample(rng(), setups=16)
    with counting() as counts, warnings.catch_warnings(action="ignore"):
        Simulation(RANDOM, blocks=32, downlink_power=cfbeam.SumSEDownlink()).compare(setups, paper_schemes())
    assert counts.reads.total() <= 2 * 16


def test_operations_and_reads_per_setup_in_the_command(run):
    operations, reads = per_setup_in_the_command(
        "--aps 20 --ues 10 --link uplink --batch 16 --chunk 1000 --accelerator cpu", "out", setups=16
    )
    assert 0 < operations <= 150
    assert 0 < reads <= 2
