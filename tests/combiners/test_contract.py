"""What holds for every scheme that the command knows."""

import pytest
import torch
from counting import counting
from helpers import CHANNELS, DOUBLE, close, draw, random_setup, rng

import cfbeam
from cfbeam._commands.catalog.names import COMBINERS


@pytest.fixture(
    params=[name for name in COMBINERS if name != "fzf"]
)  # which needs more antennas than these setups have
def combiner(request):
    return cfbeam.TeamMMSE(64) if request.param == "team-mmse" else COMBINERS[request.param]().double()


@pytest.fixture(params=[False, True], ids=["all", "clusters"])
def clusters(request):
    return request.param


def exact(combiner):
    """Team MMSE's own draws follow the labels, so it needs many of them and a tolerance."""
    return (cfbeam.TeamMMSE(30_000), 0.03) if isinstance(combiner, cfbeam.TeamMMSE) else (combiner, 1e-7)


def estimate(setup, h_hat):
    return cfbeam.Estimate(cfbeam.MMSEEstimator().statistics(setup, CHANNELS["rician-random"]), h_hat)


def test_shapes_dtypes_and_serving(combiner, clusters):
    setup = random_setup(clusters=clusters)
    single, double = (combiner(draw(setup, dtype=dtype)[1]) for dtype in (torch.complex64, DOUBLE))
    assert (single.shape, single.dtype, double.dtype) == ((6, 4, 5, 2), torch.complex64, DOUBLE)
    close(single.to(DOUBLE), double, 1e-4)
    assert torch.equal(double.abs().sum((0, -1)) > 0, setup.served)


def test_a_batch_of_setups_is_each_setup_alone(combiner, clusters):
    setups = [random_setup(seed=seed, clusters=clusters) for seed in (1, 2)]
    combiner, tolerance = exact(combiner)
    setups[1] = setups[1].replace(pilots=setups[1].pilots.roll(1))
    h, csi = draw(cfbeam.Setup.stack([cfbeam.Setup.stack(setups)]))
    v = combiner(csi)
    for at, setup in enumerate(setups):
        close(v[:, 0, at], combiner(estimate(setup, csi.h_hat[:, 0, at])), tolerance)
        for se in (cfbeam.UplinkSE(), cfbeam.UplinkSE("near-lsfd", local=True), cfbeam.DownlinkSE()):
            close(se(v, h)[0, at], se(v[:, 0, at], cfbeam.Channels(setup, h.h[:, 0, at])))


def test_relabelling(combiner, clusters):
    setup = random_setup(clusters=clusters)
    combiner, tolerance = exact(combiner)
    aps = torch.tensor([2, 0, 3, 1])[:, None]
    ues = torch.tensor([3, 4, 0, 2, 1])
    moved = setup.replace(
        R=setup.R[aps, ues],
        los=setup.los[aps, ues],
        pilots=1 - setup.pilots[ues],
        power=setup.power[ues],
        serving=setup.serving[aps, ues] if clusters else None,
    )
    _, csi = draw(setup)
    close(combiner(estimate(moved, csi.h_hat[:, aps, ues])), combiner(csi)[:, aps, ues], tolerance)


def test_local_means_local(combiner):
    setup = random_setup()
    _, csi = draw(setup)
    changed = csi.h_hat.clone()
    changed[:, 1:] *= 3j
    unmoved = torch.allclose(combiner(csi)[:, 0], combiner(estimate(setup, changed))[:, 0])
    assert unmoved == (combiner.local or isinstance(combiner, cfbeam.MaximumRatio | cfbeam.CentralizedOBE))
    cfbeam.check_locality(combiner, csi.statistics)


def test_gradcheck_on_both_links(combiner, clusters):
    setup = random_setup(aps=3, ues=4, clusters=clusters)
    simulation = cfbeam.Simulation(CHANNELS["rician-random" if clusters else "rician-fixed"], blocks=8, dtype=DOUBLE)

    def se(R, los, power):
        return tuple(simulation(setup.replace(R=R, los=los, power=power), combiner, rng()).se.values())

    inputs = [x.clone().requires_grad_() for x in (setup.R, setup.los, setup.power)]
    assert torch.autograd.gradcheck(se, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", ["identity", "singular", "silent UE", "no path"])
@pytest.mark.parametrize("estimator", [cfbeam.MMSEEstimator(), cfbeam.LeastSquaresEstimator()], ids=["mmse", "ls"])
def test_gradients_are_finite_at_the_edges(combiner, kind, estimator):
    setup = random_setup()
    first = (torch.arange(5) == 0).double()
    R = {"identity": torch.eye(2) + 0 * setup.R, "singular": setup.los[..., None] * setup.los[..., None, :].conj()}
    R = R.get(kind, setup.R)
    los = setup.los
    power = setup.power * (1 - first * (kind == "silent UE"))
    if kind == "no path":
        R = R * (1 - first[:, None, None])
        los = los * (1 - first[:, None])
    inputs = [x.clone().requires_grad_() for x in (R, los, power)]
    setup = setup.replace(R=inputs[0], los=inputs[1], power=inputs[2])
    se = cfbeam.Simulation(CHANNELS["rician-random"], estimator=estimator, blocks=8)(setup, combiner, rng()).se
    assert (se["uplink"][0] == 0) == (kind in ("silent UE", "no path"))
    for gradient in torch.autograd.grad(sum(se.values()).sum(), inputs):
        assert gradient.isfinite().all()
        assert gradient.any()


def test_an_unserved_ue_gets_zero_and_a_warning(combiner):
    setup = random_setup(clusters=True)
    setup = setup.replace(serving=setup.serving & (torch.arange(5) != 2) & (torch.arange(4) != 1)[:, None])
    simulation = cfbeam.Simulation(CHANNELS["rayleigh"], blocks=8, downlink_power=cfbeam.DualityPower())
    with pytest.warns(cfbeam.UnservedWarning):
        outcome = simulation(setup, combiner, rng())
    for se in outcome.se.values():
        assert torch.equal(se > 0, setup.serving.any(0))
        assert se[2] == 0


@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_every_tensor_stays_on_the_device(combiner, clusters, device, request):
    if device == "cuda":
        request.getfixturevalue("cuda")
    setup = random_setup(aps=2, ues=3, clusters=clusters).to(device)
    combiner = combiner.to(device)
    outcome = cfbeam.Simulation(CHANNELS["rician-random"], blocks=4)(setup, combiner)
    h = CHANNELS["rician-random"](setup, 4)
    general = cfbeam.UplinkSE()(combiner(cfbeam.MMSEEstimator()(h)), h)
    assert {(se.device.type, se.shape) for se in (*outcome.se.values(), general)} == {(device, (3,))}


@pytest.mark.parametrize("estimator", [cfbeam.MMSEEstimator(), cfbeam.PhaseUnawareEstimator()], ids=["mmse", "other"])
def test_the_block_loop_never_waits_for_the_host(combiner, clusters, estimator):
    setup = random_setup(aps=2, ues=3, clusters=clusters)
    counts = []
    for blocks in (32, 96):
        with counting() as waits:
            cfbeam.Simulation(CHANNELS["rician-random"], estimator=estimator, blocks=blocks, chunk=32)(setup, combiner)
        counts.append(waits.reads.total() + waits.operations["lift_fresh"])
    assert counts[0] == counts[1] > 0
