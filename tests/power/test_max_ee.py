"""The search for the most bits per joule, against reference values, SciPy's SLSQP and a search of all subsets."""

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import REFERENCE, arrays, close, random_setup, rng

import cfbeam
from cfbeam import MaxEEDownlink


def run(setup, policy, scheme=None, **arguments):
    simulation = cfbeam.Simulation(
        cfbeam.RayleighChannel(), moments="closed-form", links="downlink", downlink_power=policy, **arguments
    )
    return simulation(setup, scheme or cfbeam.MaximumRatio())


def drops(setups, aps=10, ues=4):
    return cfbeam.Scenario.three_slope(aps=aps, ues=ues, antennas=4, pilots=3, area=600).sample(rng(), setups=setups)


def sampled_moments(setup, scheme):
    class Recorder(cfbeam.PowerSplit):
        def forward(self, moments, weights):
            self.moments = moments
            return super().forward(moments, weights)

    recorder = Recorder()
    cfbeam.Simulation(cfbeam.RicianChannel(), blocks=100, links="downlink", downlink_power=recorder)(
        setup, scheme, rng()
    )
    return recorder.moments


def assert_feasible(outcome, setup, min_se):
    assert (outcome.ap_power <= setup.ap_limits.double() * (1 + 1e-6)).all()
    assert outcome.se["downlink"].min() >= min_se - 1e-6


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize("name", ["ngo_12x4x4", "ngo_40x10x2"])
@pytest.mark.parametrize(
    ("key", "min_se", "sleep", "share"),
    [("all_awake_free_ee", 0, False, 0.999), ("all_awake_ee", 1, False, 0.999), ("sleep_ee", 1, True, 0.99)],
)
def test_it_reaches_the_reference(name, key, min_se, sleep, share, signed):
    (setup,) = cfbeam.load_setups(REFERENCE / f"{name}.npz")
    outcome = run(setup, MaxEEDownlink(min_se, sleep, signed))
    assert outcome.mbit_per_joule >= share * float(arrays(f"{name}_expected.npz")[key])
    assert bool((outcome.ap_power == 0).any()) == sleep
    assert_feasible(outcome, setup, min_se)


@pytest.mark.parametrize("scheme", [cfbeam.LocalMMSE(), cfbeam.CentralizedMMSE()], ids=["local", "centralised"])
@pytest.mark.parametrize("min_se", [0, 1.2])
def test_it_matches_slsqp_on_sampled_moments_with_clusters_and_other_constants(scheme, min_se):
    setup = random_setup(aps=3, ues=3, clusters=True).replace(ap_power=torch.tensor([0.1, 2.0, 0.4]))
    moments = sampled_moments(setup, scheme)
    model = cfbeam.PowerModel(amplifier_efficiency=torch.tensor([0.2, 0.5, 0.3]), traffic_power=4, link_share=0.5)
    shape = moments.residual.shape

    def se(mu):
        return moments.spectral_efficiency(moments.downlink_sinr(mu))

    def efficiency(mu):
        return float(model.mbit_per_joule(moments.radiated(mu), se(mu), setup.antennas, setup.serving).sum())

    def slack(mu):
        return torch.cat([se(mu) - min_se, 1 - moments.ap_power(mu) / setup.ap_limits], -1).flatten().numpy()

    def coefficients(x):
        return torch.tensor(x).view(shape) / moments.group_norm.clamp(min=1e-30).sqrt() + 0j

    best = scipy.optimize.minimize(
        lambda x: -efficiency(coefficients(x)),
        np.full(shape.numel(), 0.15),
        method="SLSQP",
        bounds=[(0, None)] * shape.numel(),
        constraints={"type": "ineq", "fun": lambda x: slack(coefficients(x))},
    )
    assert best.success
    found = MaxEEDownlink(min_se, signed=False)(moments, None, model)
    assert efficiency(found) == pytest.approx(-best.fun, rel=2e-3)
    assert slack(found).min() >= -1e-9
    assert (found.real >= 0).all()
    assert (found.imag == 0).all()


@pytest.mark.filterwarnings("ignore::cfbeam.FloorWarning", "ignore::cfbeam.UnservedWarning")
@pytest.mark.parametrize(("place", "min_se", "sleep_power"), [(0, 1.0, 0.0), (1, 0.5, 0.6), (2, 0.0, 0.0)])
def test_the_sleepers_match_a_search_of_all_subsets(place, min_se, sleep_power):
    setup = drops(3)[place]
    model = cfbeam.PowerModel(sleep_power=sleep_power)
    subsets = (torch.arange(1, 2**10)[:, None] >> torch.arange(10)) % 2 == 1
    thinned = cfbeam.Setup.stack([setup] * len(subsets)).replace(serving=subsets[..., None].expand(-1, -1, 4))
    each = run(thinned, MaxEEDownlink(min_se, iterations=100), power_model=model)
    best = each.mbit_per_joule[each.se["downlink"].amin(-1) >= min_se].max()

    outcome = run(setup, MaxEEDownlink(min_se, sleep=True), power_model=model)
    assert float(outcome.mbit_per_joule) == pytest.approx(float(best), rel=5e-3)
    assert best > 1.05 * each.mbit_per_joule[-1]
    assert_feasible(outcome, setup, min_se)


@pytest.mark.parametrize("sleep", [False, True])
def test_a_setup_gets_the_same_powers_in_any_batch(sleep):
    setups = drops(4, aps=14)
    policy = MaxEEDownlink(0.8, sleep)
    together = run(cfbeam.Setup.stack([setups[:2], setups[2:]]), policy).ap_power.flatten(0, 1)
    for setup, expected in zip(setups, together, strict=True):
        close(run(setup, policy).ap_power, expected, 1e-7)


@pytest.mark.parametrize("sleep", [False, True])
def test_a_floor_out_of_reach_gives_the_max_min_powers_and_a_warning(sleep):
    setups = drops(2)
    fairest = run(setups, cfbeam.MaxMinDownlink())
    reach = fairest.se["downlink"].amin(-1)
    min_se = float(reach.mean())
    with pytest.warns(cfbeam.FloorWarning, match="out of reach"):
        outcome = run(setups, MaxEEDownlink(min_se, sleep))
    close(outcome.se["downlink"][reach.argmin()], fairest.se["downlink"][reach.argmin()])
    assert outcome.se["downlink"][reach.argmax()].min() >= min_se
    assert outcome.mbit_per_joule[reach.argmax()] > fairest.mbit_per_joule[reach.argmax()]


@pytest.mark.filterwarnings("error::cfbeam.FloorWarning")
@pytest.mark.parametrize("share", [0.99, 0.99999])
def test_a_floor_just_within_reach_is_kept(share):
    setup = drops(1)[0]
    min_se = share * float(run(setup, cfbeam.MaxMinDownlink()).se["downlink"].min())
    assert_feasible(run(setup, MaxEEDownlink(min_se)), setup, min_se)


@pytest.mark.filterwarnings("ignore::cfbeam.UnservedWarning")
@pytest.mark.parametrize("sleep", [False, True])
def test_an_unserved_ue_matters_only_under_a_floor(sleep):
    setup = drops(1)[0]
    setup = setup.replace(serving=setup.served & (torch.arange(4) > 0))
    assert run(setup, MaxEEDownlink(sleep=sleep)).mbit_per_joule > run(setup, cfbeam.SumSEDownlink()).mbit_per_joule
    with pytest.warns(cfbeam.FloorWarning):
        run(setup, MaxEEDownlink(0.1, sleep))


def test_no_ap_falls_asleep_unasked():
    setups = cfbeam.Scenario.three_slope(aps=20, ues=6, antennas=16, pilots=1).sample(rng(), setups=8)
    assert (run(setups, MaxEEDownlink(signed=False)).ap_power > 0).all()


def test_a_centralised_scheme_cannot_sleep():
    moments = sampled_moments(random_setup(), cfbeam.CentralizedMMSE())
    with pytest.raises(cfbeam.InputError, match=r"sleep=True.*centralised"):
        MaxEEDownlink(sleep=True)(moments, None)


def test_it_says_when_a_power_model_departs_from_its_constants():
    class Cooled(cfbeam.PowerModel):
        def forward(self, *arguments):
            return 1.2 * super().forward(*arguments)

    with pytest.warns(cfbeam.AssumptionWarning, match="constants"):
        run(drops(1), MaxEEDownlink(), power_model=Cooled())


@pytest.mark.parametrize(
    ("name", "value"),
    [("min_se", -1), ("min_se", float("nan")), ("min_se", "1"), ("min_se", True), ("sleep", "no"), ("iterations", 0)],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(cfbeam.InputError, match=name):
        MaxEEDownlink(**{name: value})
