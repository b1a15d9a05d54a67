"""The impairments in `Simulation`: both routes, the limits, the gradients, and impairments of a user's own."""

import math
import pickle
import warnings

import pytest
import scipy.special
import torch
from helpers import CHANNELS, DOUBLE, ESTIMATORS, close, draw, paper_schemes, random_setup, rng, within

import cfbeam
from cfbeam import Ageing, APPhaseError, LoSPhaseSpread, Quantization, Simulation

FIXED = CHANNELS["rician-fixed"]
EACH = {
    "spread": [LoSPhaseSpread(40)],
    "bits": [Quantization(2)],
    "ageing": [Ageing(0.8)],
    "turn": [APPhaseError(30)],
    "all": [LoSPhaseSpread(40), Quantization(2), Ageing(0.8), APPhaseError(30)],
}


def run(schemes, setup=None, channel=FIXED, blocks=4000, **settings):
    setup = setup or random_setup(aps=3, ues=3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cfbeam.AccuracyWarning)
        return Simulation(channel, blocks=blocks, **settings).compare(setup, schemes, rng())


def routes_agree(schemes, bits=0.06, **settings):
    for fast, plain in zip(run(schemes, **settings), run(schemes, plain=True, **settings), strict=True):
        assert (fast.route, plain.route) == ("fast", "plain")
        for link, se in fast.se.items():
            within(se, plain.se[link], bits)


@pytest.mark.parametrize("design", ["aware", "ideal"])
@pytest.mark.parametrize("name", EACH)
def test_plain_and_fast_agree(name, design):
    schemes = [*paper_schemes(), cfbeam.TeamMMSE(1024), cfbeam.DistributedOBE(), cfbeam.PartialRZF(), cfbeam.RZF()]
    routes_agree(schemes, impairments=EACH[name], design=design)


@pytest.mark.parametrize("design", ["aware", "ideal"])
@pytest.mark.parametrize("estimator", ["phase-unaware", "ls", "perfect"])
def test_they_agree_for_every_estimator(estimator, design):
    schemes = [*paper_schemes(), cfbeam.DistributedOBE(), cfbeam.RZF()]
    routes_agree(schemes, impairments=EACH["all"], design=design, estimator=ESTIMATORS[estimator])


@pytest.mark.parametrize(
    "settings",
    [
        {"decoding": "near-lsfd", "downlink_bound": "instantaneous"},
        {"uplink_power": cfbeam.MaxMinPower(rounds=1), "links": ["uplink"]},
        {"downlink_power": cfbeam.DualityPower()},
    ],
    ids=["other bounds", "max-min", "duality"],
)
def test_they_agree_with_clusters_and_policies(settings):
    schemes = [cfbeam.PartialMMSE(), cfbeam.LocalPartialMMSE(), cfbeam.GSLIMMSE()]
    routes_agree(schemes, setup=random_setup(aps=3, ues=3, clusters=True), impairments=EACH["all"], **settings)


@pytest.mark.parametrize("estimator", ["mmse", "perfect"])
def test_they_agree_on_the_instantaneous_bound(estimator):
    settings = {"bound": "instantaneous", "links": ["uplink"], "estimator": ESTIMATORS[estimator]}
    routes_agree([cfbeam.CentralizedMMSE(), cfbeam.PartialRZF()], impairments=EACH["all"][:3], **settings)
    (known,) = run([cfbeam.CentralizedMMSE()], impairments=EACH["all"], **settings)
    (forgotten,) = run([cfbeam.CentralizedMMSE()], impairments=EACH["all"], **settings | {"bound": "uatf"})
    assert known.route == "plain"
    (unturned,) = run([cfbeam.CentralizedMMSE()], impairments=EACH["all"][:3], **settings)
    assert (known.se["uplink"] > forgotten.se["uplink"] - 0.02).all()  # Jensen's inequality, on other draws
    assert (known.se["uplink"] < unturned.se["uplink"] - 0.05).all()


def test_max_min_power_evens_out_the_distorted_uplink():
    setup = random_setup(aps=3, ues=3)
    setup = setup.replace(power=setup.power * torch.tensor([100.0, 1.0, 10.0]))
    (outcome,) = run([cfbeam.LocalMMSE()], setup, impairments=Quantization(1), uplink_power=cfbeam.MaxMinPower())
    assert outcome.se["uplink"].max() - outcome.se["uplink"].min() < 0.04


@pytest.mark.parametrize("clusters", [False, True])
def test_aware_centralized_mmse_is_the_literal_one(clusters):
    setup = random_setup(clusters=clusters)
    _, csi = draw(setup, "rician-fixed", blocks=3)
    v = cfbeam.CentralizedMMSE()(APPhaseError(25).predict(csi, local=False))
    a = math.exp(-(math.radians(25) ** 2) / 2)
    for block, h_hat in enumerate(csi.h_hat):
        errors = csi.error_cov + (1 - a**2) * h_hat[..., :, None] * h_hat[..., None, :].conj()
        W = (setup.power[:, None, None] * errors).sum(1) + torch.eye(setup.antennas)
        for k in range(setup.ues):
            aps = setup.served[:, k]
            H = a * h_hat[aps].transpose(0, 1).flatten(1).T
            expected = setup.power[k] * torch.linalg.solve(
                (H * setup.power) @ H.mH + torch.block_diag(*W[aps]), H[:, k]
            )
            close(v[block, aps, k].flatten(), expected)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_prediction_has_the_statistics_that_it_states(estimator):
    setup = random_setup(aps=2, ues=3)
    channel = LoSPhaseSpread(50).on_channel(FIXED)
    channels = channel(setup, 40_000, rng(), DOUBLE)
    csi = Ageing(0.7).predict(ESTIMATORS[estimator](channels, rng(1)), local=True)
    error = Ageing(0.7)(channels, rng(2)) - csi.h_hat
    close(torch.einsum("bmki,bmkj->mkij", error, error.conj()) / len(error), csi.error_cov, 0.03)
    if estimator in ("mmse", "perfect"):
        close((csi.white.conj() @ csi.white.mT).mean(0), csi.statistics.xi_mean, 0.03)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("design", ["aware", "ideal"])
def test_impairments_that_are_off_change_no_number(plain, design):
    off = [LoSPhaseSpread(0), Ageing(1), APPhaseError(0.0)]
    impaired = run(paper_schemes(), blocks=64, plain=plain, impairments=off, design=design)
    for ours, ideal in zip(impaired, run(paper_schemes(), blocks=64, plain=plain), strict=True):
        assert all(torch.equal(se, ideal.se[link]) for link, se in ours.se.items())


@pytest.mark.parametrize("estimator", ["mmse", "phase-unaware"])
@pytest.mark.parametrize(("degrees", "channel"), [(1e-3, "rician-fixed"), (1000, "rician-random")])
def test_the_spread_runs_from_fixed_to_random_phases(degrees, channel, estimator):
    schemes = [*paper_schemes(), cfbeam.DistributedOBE()]
    settings = {"estimator": ESTIMATORS[estimator], "blocks": 10_000}
    spread = run(schemes, impairments=LoSPhaseSpread(degrees), **settings)
    for ours, limit in zip(spread, run(schemes, channel=CHANNELS[channel], **settings), strict=True):
        for link, se in ours.se.items():
            within(se, limit.se[link], 0.04)


@pytest.mark.parametrize("design", ["aware", "ideal"])
@pytest.mark.parametrize("plain", [False, True])
def test_gradients_reach_the_parameters(plain, design):
    setup = random_setup(aps=2, ues=2)

    def total(spread, correlation, turn, power):
        impairments = [LoSPhaseSpread(spread), Quantization(3), Ageing(correlation), APPhaseError(turn)]
        settings = {"blocks": 12, "chunk": 4, "dtype": DOUBLE, "plain": plain, "design": design}
        schemes = [*paper_schemes(), cfbeam.RZF()]
        outcomes = run(schemes, setup.replace(power=power), impairments=impairments, **settings)
        return sum(se.sum() for outcome in outcomes for se in outcome.se.values())

    values = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (25.0, 0.9, 15.0, [0.2, 0.3])]
    assert torch.autograd.gradcheck(total, values, atol=1e-5, fast_mode=True)


@pytest.mark.parametrize("plain", [False, True])
def test_gradients_are_finite_at_the_ends_of_the_ranges(plain):
    values = [torch.nn.Parameter(torch.tensor(value)) for value in (0.0, 1.0, 0.0)]
    impairments = [LoSPhaseSpread(values[0]), Ageing(values[1]), APPhaseError(values[2])]
    outcomes = run(paper_schemes(), blocks=32, impairments=impairments, plain=plain)
    sum(outcome.se["uplink"].sum() for outcome in outcomes).backward()
    assert all(value.grad.isfinite() for value in values)


@pytest.mark.parametrize("design", ["aware", "ideal"])
def test_no_result_depends_on_the_batch_or_the_chunk(design):
    setups = random_setup(aps=3, ues=3, batch=(2,))
    settings = {"blocks": 40, "impairments": EACH["all"], "design": design, "dtype": DOUBLE}
    for scheme in (*paper_schemes(), cfbeam.PartialMMSE(), cfbeam.RZF()):
        together = Simulation(FIXED, **settings)(setups, scheme, [rng(0), rng(1)])
        alone = Simulation(FIXED, chunk=7, **settings)(setups[1], scheme, rng(1))
        close(together.se["downlink"][1], alone.se["downlink"], 1e-7)


class Fading(cfbeam.Impairment):
    """Halves the data's channel, which is the same as four times the noise on the data."""

    def forward(self, channels):
        return channels.h / 2

    def predict(self, csi, local):
        return csi.degraded(0.5, torch.zeros_like(csi.error_cov))


class Scramble(torch.nn.Module):
    def forward(self, channels, generator=None):
        return channels.h * torch.randn(channels.h.shape, generator=generator).sign()


class SameAgeing(Ageing):
    def forward(self, channels, generator=None, redraw=None):
        return super().forward(channels, generator, redraw)


class MixedConverters(cfbeam.Impairment):
    def distortion(self, setup):
        return torch.tensor([0.0, 1e9, 1e9])[:, None]


def test_a_users_impairment_is_scored_and_designed_for():
    setup = random_setup(aps=3, ues=3)
    settings = {"estimator": ESTIMATORS["perfect"], "blocks": 200, "plain": True, "dtype": DOUBLE}
    faded = run([*paper_schemes(), cfbeam.RZF()], setup, impairments=Fading(), **settings)
    noisy = run([*paper_schemes(), cfbeam.RZF()], setup.replace(noise_power=4.0), **settings)
    for ours, expected in zip(faded, noisy, strict=True):
        for link, se in ours.se.items():
            close(se, expected.se[link], 1e-7)


def test_an_unchanged_subclass_keeps_the_se_and_a_destructive_module_loses_it():
    (parent,) = run([cfbeam.GSLIMMSE()], impairments=Ageing(0.8))
    (child,) = run([cfbeam.GSLIMMSE()], impairments=SameAgeing(0.8))
    (scrambled,) = run([cfbeam.GSLIMMSE()], impairments=Scramble())
    assert child.route_reason == "SameAgeing overrides forward, which withdraws fast_form"
    for link, se in parent.se.items():
        within(child.se[link], se, 0.06)
        assert scrambled.se[link].max() < 0.01


def test_a_users_distortion_keeps_the_fast_route():
    setup = random_setup(aps=3, ues=3)
    (mixed,) = run([cfbeam.LocalMMSE()], setup, impairments=MixedConverters())
    (first_ap,) = run([cfbeam.LocalMMSE()], setup.replace(serving=(torch.arange(3) == 0)[:, None].expand(3, 3)))
    assert mixed.route == "fast"
    within(mixed.se["uplink"], first_ap.se["uplink"], 1e-3)


def test_another_order_takes_the_plain_route():
    (outcome,) = run([cfbeam.CentralizedMMSE()], blocks=16, impairments=[APPhaseError(10), Ageing(0.9)])
    assert outcome.route == "plain"


def test_ageing_draws_a_users_channel_again():
    class Faint(cfbeam.RayleighChannel):
        def forward(self, setup, blocks, generator=None, dtype=torch.complex64):
            return 1e-4 * super().forward(setup, blocks, generator, dtype).h

    with pytest.warns(cfbeam.AssumptionWarning, match="Ageing takes the mean channel"):
        (outcome,) = run([cfbeam.RZF()], channel=Faint(), blocks=64, impairments=Ageing(0.5))
    assert outcome.se["downlink"].max() < 1e-4


SAMPLES = cfbeam.SampledChannel(torch.randn(8, 3, 3, 2, dtype=DOUBLE, generator=rng()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ageing(1.1), "ageing.* from 0 to 1"),
        (lambda: Ageing(-0.1), "ageing.* from 0 to 1"),
        (lambda: Ageing(torch.ones(3)), "one real number"),
        (lambda: LoSPhaseSpread(math.nan), "los_phase_spread"),
        (lambda: APPhaseError(-1), "ap_phase_error"),
        (lambda: Quantization(0), "adc_bits"),
        (lambda: Quantization(2.5), "adc_bits"),
        (lambda: Simulation(CHANNELS["rayleigh"], impairments=LoSPhaseSpread(9)), "no line-of-sight"),
        (lambda: Simulation(CHANNELS["rician-random"], impairments=LoSPhaseSpread(9)), "vary already"),
        (lambda: Simulation(SAMPLES, impairments=Ageing(0.9)), "ageing draws each channel"),
        (lambda: Simulation(FIXED, impairments=[0.9]), "nn.Module"),
        (lambda: Simulation(FIXED, design="robust"), "unknown design"),
        (lambda: Simulation(FIXED, impairments=Ageing(0.9), design="ideal", bound="instantaneous"), "ideal design"),
        (lambda: Simulation(FIXED, impairments=Fading(), bound="instantaneous"), "predicts_mean"),
        (lambda: run([cfbeam.MaximumRatio()], impairments=Ageing(0.9), moments="closed-form"), "impairment Ageing"),
        (lambda: run([cfbeam.SmallCell()], channel=CHANNELS["rayleigh"], impairments=Quantization(3)), "Quantization"),
        (lambda: cfbeam.jakes_correlation(-1, 2e9, 1e-3), "speed"),
    ],
)
def test_refusals_name_the_cause(make, message):
    with pytest.raises(cfbeam.InputError, match=message):
        make()


def test_jakes_correlation_is_the_bessel_function():
    speed = torch.tensor([0.0, 1.0, 30.0, 3000.0], dtype=torch.float64, requires_grad=True)
    per_speed = 2 * math.pi * 3.5e9 * 1e-3 / 299_792_458
    correlation = cfbeam.jakes_correlation(speed, 3.5e9, 1e-3)
    correlation.sum().backward()
    within(correlation.detach(), scipy.special.j0(per_speed * speed.detach().numpy()), 1e-12)
    within(speed.grad, -per_speed * scipy.special.j1(per_speed * speed.detach().numpy()), 1e-12)
    assert isinstance(cfbeam.jakes_correlation(1, 3.5e9, 1e-3), float)


def test_an_impaired_simulation_can_be_pickled():
    simulation = Simulation(FIXED, blocks=16, impairments=EACH["all"], design="ideal")
    setup = random_setup()
    before = simulation(setup, cfbeam.LocalMMSE(), rng()).se["uplink"]
    assert torch.equal(pickle.loads(pickle.dumps(simulation))(setup, cfbeam.LocalMMSE(), rng()).se["uplink"], before)


@pytest.mark.parametrize("precoder", [cfbeam.RZF(), cfbeam.WMMSE(10)])
def test_a_precoder_runs_on_channels_that_have_aged_wholly(precoder):
    def mean_se(correlation):
        simulation = Simulation(cfbeam.RayleighChannel(), blocks=64, impairments=[Ageing(correlation)])
        return simulation(random_setup(), precoder, rng()).se["downlink"].mean()

    close(mean_se(0.0), mean_se(1e-5), 0.02)


def test_a_correlation_that_is_trained_says_when_it_reaches_or_leaves_its_range():
    ageing = Ageing(torch.nn.Parameter(torch.tensor(1.0)))
    simulation = Simulation(FIXED, blocks=8, impairments=[ageing], plain=True)
    with pytest.warns(cfbeam.AccuracyWarning, match="gradient of the ageing"):
        simulation(random_setup(), cfbeam.LocalMMSE())
    ageing.correlation.data.fill_(1.1)
    with pytest.raises(cfbeam.InputError, match="must stay from 0 to 1"):
        simulation(random_setup(), cfbeam.LocalMMSE())
