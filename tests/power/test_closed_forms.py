"""Exact moments, the model of Ngo et al., and the slots for power, pilots and clusters."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.special
import torch
from counting import counting
from helpers import CASES, CHANNELS, REFERENCE, arrays, close, random_setup, rng, within

import cfbeam
from cfbeam import InputError, Scenario, Simulation
from cfbeam._numerics.special import mean_log1p_exponential
from cfbeam.functional import spectral_efficiency
from cfbeam.labels import write_labels

RAYLEIGH = CHANNELS["rayleigh"]
NGO = {"schemes": "mr", "decoding": "equal", "moments": "closed-form"}
SMALL = {"scenario": "three-slope", "aps": 12, "ues": 6, "pilots": 3, "setups": 3, "schemes": "mr"}


def exact(setup, scheme=None, channel=RAYLEIGH, **settings):
    return Simulation(channel, moments="closed-form", **settings)(setup, scheme or cfbeam.MaximumRatio())


def isotropic(antennas, **sizes):
    setup = random_setup(antennas=1, **sizes)
    R = cfbeam.Uncorrelated(setup.gain / 4, antennas)
    return setup.replace(R=R, los=R.no_los())


@pytest.mark.parametrize(("name", "any_sign"), [("ngo_30x8", 2.4133), ("ngo_12x6x2", 0.53675), ("ngo_100x40", 2.1216)])
def test_ngos_reference_values(run, name, any_sign):
    expected = arrays(f"{name}_expected.npz")
    file = REFERENCE / f"{name}.npz"
    prelog = cfbeam.load_setups(file)[0].prelog
    full = run(setup_file=file, downlink_power="estimate", **NGO)
    best = run(setup_file=file, uplink_power="max-min", downlink_power="max-min", **NGO)
    for link, ceiling in (("uplink", float(expected["uplink_max_min_sinr"])), ("downlink", any_sign)):
        within(full.one(link=link).se[0], spectral_efficiency(expected[f"{link}_full_sinr"], prelog), 1e-6)
        assert 0.999 * ceiling < 2 ** (best.one(link=link).se.min() / prelog) - 1 < 1.0002 * ceiling
    unsigned = run(setup_file=file, downlink_power="max-min(signed=False)", **NGO).one(link="downlink")
    assert 0.999 < (2 ** (unsigned.se.min() / prelog) - 1) / expected["downlink_max_min_sinr"] < 1.0002


@pytest.mark.parametrize("case", CASES)
def test_the_authors_exact_mr(case):
    expected = arrays(f"{case}_expected.npz")
    outcome = exact(cfbeam.load_setups(REFERENCE / f"{case}.npz")[0], channel=CHANNELS[expected["channel"]])
    within(outcome.se["uplink"], expected["exact_mr_lsfd"], 1e-6)


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize(
    ("scheme", "channel", "make"),
    [
        *((cfbeam.MaximumRatio(), name, random_setup) for name in CHANNELS),
        (cfbeam.MaximumRatio(local=False), "rician-random", random_setup),
        *(
            (x, "rayleigh", lambda **kw: isotropic(6, **kw))
            for x in (cfbeam.MaximumRatio(), cfbeam.FullPilotZF(), cfbeam.ProtectivePartialZF(0.5))
        ),
    ],
)
def test_each_closed_form_agrees_with_monte_carlo(scheme, channel, make, clusters):
    setup = make(aps=3, tau_p=3, clusters=clusters)
    settings = {"decoding": "near-lsfd" if clusters else "lsfd", "downlink_power": cfbeam.PowerSplit("estimate")}
    drawn = Simulation(CHANNELS[channel], blocks=30_000, **settings)(setup, scheme, rng())
    for link, se in exact(setup, scheme, CHANNELS[channel], **settings).se.items():
        within(se, drawn.se[link], 0.02)


def test_full_pilot_zf_has_the_published_sinr():
    setup = isotropic(5, aps=3, tau_p=2)
    beta = setup.gain
    same = (setup.pilots[:, None] == setup.pilots).double()
    gamma = 2 * setup.power * beta**2 / ((2 * setup.power * beta) @ same + 1)
    rho = setup.downlink_limit * beta / beta.sum(1, keepdim=True)
    coherent = 3 * (gamma.sqrt().T @ rho.sqrt()) ** 2 * same
    sinr = coherent.diag() / (coherent.sum(1) - coherent.diag() + (beta - gamma).T @ rho.sum(1) + 1)
    close(exact(setup, cfbeam.FullPilotZF()).se["downlink"], spectral_efficiency(sinr, setup.prelog))


def test_closed_forms_draw_nothing_and_build_no_matrices():
    setup = Scenario.three_slope(aps=8, ues=6, pilots=3, antennas=10**6).sample(rng(), setups=2)
    policies = {"uplink_power": cfbeam.FractionalPower(), "downlink_power": cfbeam.MaxMinDownlink()}
    with counting() as counts:
        outcome = exact(setup, cfbeam.FullPilotZF(), **policies)  # one N×N matrix would take 16 TB
    assert outcome.se["downlink"].min() > 0.1
    assert not any("rand" in name or "normal" in name for name in counts.operations)


@pytest.mark.parametrize("make", [lambda: isotropic(2), random_setup], ids=["βI", "correlated"])
def test_soft_assignments_carry_gradients_and_meet_hard_ones(make):
    setup = make()
    setup = setup.replace(serving=cfbeam.form_clusters(setup.gain, setup.pilots))
    one_hot = torch.nn.functional.one_hot(setup.pilots, 2).double()

    def se(pilots, serving, power):
        return tuple(exact(setup.replace(pilots=pilots, serving=serving, power=power)).se.values())

    close(torch.stack(se(one_hot, setup.serving.double(), setup.power)), torch.stack(list(exact(setup).se.values())))
    inputs = [
        x.clone().requires_grad_() for x in (0.1 + 0.8 * one_hot, 0.2 + 0.6 * setup.serving.double(), setup.power)
    ]
    assert torch.autograd.gradcheck(se, inputs, fast_mode=True)
    with pytest.raises(InputError, match="closed forms only"):
        Simulation(RAYLEIGH, blocks=4)(setup.replace(pilots=inputs[0]), cfbeam.MaximumRatio())


def test_the_three_slope_model():
    scenario = Scenario.three_slope(aps=1, ues=4, pilots=2)
    distance = torch.tensor([5.0, 30, 200, 400])
    layout = cfbeam.Layout(
        torch.tensor([[900.0, 0]]), torch.stack([(900 + distance) % 1000, 0 * distance], -1), torch.full((1, 4), 8.0)
    )
    expected = -140.7151 - 15 * (distance.clamp(min=50) / 1000).log10() - 20 * (distance.clamp(min=10) / 1000).log10()
    within(10 * scenario.build(layout).gain[0].log10(), (expected + 8 * (distance > 50)).double(), 1e-3)
    assert scenario.noise_power == pytest.approx(6.36e-13, rel=1e-3, abs=0)
    across_the_edge = {"ap_positions": torch.tensor([[50.0, 0], [950, 0]]), "ue_positions": torch.tensor([[0.0, 500]])}
    correlated = Scenario.three_slope(aps=2, ues=1, shadowing=cfbeam.CorrelatedShadowing())
    assert correlated.layout(rng(), setups=4000, **across_the_edge).shadowing_db[..., 0].T.cov()[
        0
    ].tolist() == pytest.approx([64, 48], abs=4)


def test_the_papers_throughput(run):
    results = run(
        scenario="three-slope",
        schemes="mr",
        link="downlink",
        downlink_power=["estimate", "learned", "max-min"],
        setups=200,
    )
    plain, learned, best = results.series
    assert [x.p5.value * x.hertz / 1e6 for x in (plain, best)] == pytest.approx([5.66, 14.05], abs=0.5)
    assert learned.worst.value > 0.95 * best.worst.value
    assert learned.ap_power.max() <= 0.2 * (1 + 1e-9)


@pytest.mark.parametrize(
    "sizes", [{"aps": 200, "ues": 60, "pilots": 30}, {"aps": 20, "ues": 10, "antennas": 8, "pilots": 3}]
)
def test_the_learned_policy_at_other_sizes(run, sizes):
    results = run(
        scenario="three-slope", schemes="mr", link="downlink", downlink_power=["learned", "max-min"], setups=8, **sizes
    )
    assert results.series[0].worst.value > 0.95 * results.series[1].worst.value


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_greedy_pilots_follow_the_literal_rule(link):
    setups = Scenario.three_slope(aps=10, ues=7, pilots=3).sample(rng(), setups=4)
    for seed, setup in enumerate(setups):
        pilots = cfbeam.RandomPilots()(setup, rng(seed))
        load = setup.gain.sum(0)
        for _ in range(4):
            se = exact(setup.replace(pilots=pilots), decoding="equal", downlink_power=cfbeam.PowerSplit("estimate")).se[
                link
            ]
            others = torch.arange(7) != se.argmin()
            pilots[se.argmin()] = torch.stack([load[others & (pilots == t)].sum() for t in range(3)]).argmin()
        assert torch.equal(cfbeam.GreedyPilots(link=link)(setups, [rng(at) for at in range(4)])[seed], pilots)


def test_small_cells_follow_the_literal_rate():
    setup = Scenario.three_slope(aps=9, ues=4, pilots=2).sample(rng(2)).normalized()
    beta = setup.gain.numpy()
    aps = []
    for k in range(4):
        aps.append(max((m for m in range(9) if m not in aps), key=lambda m: beta[m, k]))
    outcome = Simulation(RAYLEIGH)(setup, cfbeam.SmallCell())
    for link, G, power in (("uplink", beta[aps], 0.1), ("downlink", beta[aps].T, 0.2 * 9 / 4)):
        w = 0.2 * G.diagonal() ** 2 / (0.2 * (G * (setup.pilots[:, None] == setup.pilots).numpy()).sum(1) + 1)
        s = w / (G.sum(1) - w + 1 / power)
        within(outcome.se[link], 0.98 * np.exp(1 / s) * scipy.special.exp1(1 / s) / math.log(2), 1e-8)
    fair = Simulation(RAYLEIGH, uplink_power=cfbeam.MaxMinPower(), downlink_power=cfbeam.MaxMinDownlink())(
        setup, cfbeam.SmallCell()
    )
    for link, se in fair.se.items():
        assert outcome.se[link].min() < se.min() > 0.995 * se.max()


def test_the_exponential_integral_at_every_size():
    s = torch.logspace(-2.5, 8, 200, dtype=torch.float64)
    torch.testing.assert_close(
        mean_log1p_exponential(s),
        torch.from_numpy(np.exp(1 / s.numpy()) * scipy.special.exp1(1 / s.numpy())),
        rtol=1e-9,
        atol=0,
    )
    assert mean_log1p_exponential(torch.tensor([0.0, 1e-30])).tolist() == pytest.approx([0, 1e-30], rel=1e-6, abs=0)


def test_cells_gather_the_same_antennas_and_power():
    setup = Scenario.three_slope(cells=4).sample(rng())
    assert (setup.aps, setup.antennas, setup.ap_power) == (4, 25, pytest.approx(5))
    assert sorted(setup.ap_positions.tolist()) == [[250, 250], [250, 750], [750, 250], [750, 750]]
    assert torch.equal(setup.serving, setup.gain == setup.gain.amax(0))


def test_clusterings():
    setup = isotropic(1).replace(R=cfbeam.Uncorrelated(torch.tensor([[5.0], [1], [90], [4]]).expand(4, 5)))
    assert cfbeam.StrongestAPs(3)(setup)[:, 0].tolist() == [True, False, True, True]
    assert cfbeam.GainShare(0.94)(setup)[:, 0].tolist() == [True, False, True, False]


def test_plain_modules_fill_every_slot(run):
    results = run(
        downlink_power=["own_models:Shares(0.5)", "sqrt", "own_models:Shares(0.5, 'loud')"],
        uplink_power=["own_models:Backoff"],
        pilot_assignment="own_models:SoftPilots",
        clustering=["all", "strongest(n=3)"],
        **SMALL,
    )
    own, built_in, loud = results.select(link="downlink", clustering="all")
    within(np.stack([own.se, loud.se]), np.stack([built_in.se] * 2), 1e-5)
    assert own.ap_power == pytest.approx(np.full((3, 12), 0.2), rel=1e-5)
    assert any("scaled back" in note for note in results.notes)
    assert (results.one(link="downlink", clustering="strongest(n=3)", downlink_power="sqrt").ap_power == 0).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"downlink_power": "own_models:Shares(flaw='nan')"}, "Shares.*returned NaN"),
        ({"downlink_power": "own_models:Shares(flaw='negative')"}, "negative power"),
        ({"downlink_power": "own_models:Shares(flaw='shape')"}, r"shares of shape \[..., M, K\]"),
        ({"pilot_assignment": "own_models:TooManyPilots"}, "pilot index out of range"),
        ({"schemes": ["mr", "l-mmse"], "moments": "closed-form"}, "l-mmse has no closed form"),
        ({"estimator": "ls", "moments": "closed-form"}, "mr has no closed form without the mmse estimator"),
        ({"schemes": "fzf"}, "more antennas than pilots"),
        (
            {"schemes": "fzf", "antennas": 4, "spatial_correlation": True, "moments": "closed-form"},
            "fzf has no closed form",
        ),
        ({"schemes": "small-cell", "antennas": 2}, "needs N = 1"),
        ({"nlos_loss_db": 30}, "no effect with this path loss"),
        ({"clusters": True, "clustering": "all"}, "not both"),
    ],
)
def test_bad_input(run, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(**SMALL | options)
    assert not list(tmp_path.iterdir())


def test_a_users_path_loss(run):
    own, named = (run(path_loss=name, **SMALL) for name in ("own_models:free_space", "log-distance(40, slope=20)"))
    within(own.series[0].se, named.series[0].se, 1e-12)


def test_labels_hold_what_their_gains_and_pilots_give(tmp_path):
    sizes = {"aps": 12, "ues": 6, "pilots": 3, "setups": 9}
    labels = {
        name: torch.from_numpy(x) for name, x in np.load(write_labels(tmp_path / "l.npz", batch=4, **sizes)).items()
    }
    R = cfbeam.Uncorrelated(labels["gain"])
    noise = float(labels["noise_power"])
    setup = cfbeam.Setup(
        R,
        R.no_los(),
        labels["pilots"],
        labels["uplink_power"],
        pilot_power=labels["power_limit"],
        noise_power=noise,
        tau_p=3,
        ap_power=0.2,
    )
    replay = torch.nn.Module()
    replay.forward = lambda gain: labels["downlink_power"] / 0.2
    for link, se in exact(setup, decoding="equal", downlink_power=replay).se.items():
        within(labels[f"{link}_se"], se, 1e-6)
        assert (se.amin(1) > 0.995 * se.amax(1)).all()
    close(labels["downlink_power"].sum(-1).amax(-1), torch.full((9,), 0.2, dtype=torch.float64))
    matlab = scipy.io.loadmat(write_labels(tmp_path / "l.mat", **sizes))
    assert np.array_equal(matlab["pilots"].T, labels["pilots"] + 1)
    assert matlab["gain"].shape == (12, 6, 9)
