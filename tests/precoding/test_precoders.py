"""Per-block precoders against reference optima, closed forms and their limits."""

import numpy as np
import own_models
import pytest
import torch
from counting import counting
from helpers import CHANNELS, DOUBLE, REFERENCE, arrays, close, random_setup, rng, rows, within

import cfbeam
from cfbeam import InputError
from cfbeam import functional as F
from cfbeam._commands.catalog.names import PRECODERS

FILES = ["urban_32x9", "micro_16x8x2", "overloaded_4x16x2"]


def channels(*shape, seed=0):
    generator = rng(seed)
    spread = 10 ** (1.5 * torch.rand(*shape[:-1], 1, generator=generator))
    return spread * torch.randn(shape, dtype=DOUBLE, generator=generator)


@pytest.fixture(params=PRECODERS)
def precoder(request):
    return PRECODERS[request.param]().double().requires_grad_(False)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.usefixtures("either_twin")
def test_the_command_reaches_the_reference_values(run, name):
    expected = arrays(f"{name}_expected.npz")
    schemes = ["olp", "learned-olp", "wmmse", "learned-wmmse"]
    results = run(setup_file=REFERENCE / f"{name}.npz", schemes=schemes + ["zf"] * ("zf_sinr" in expected))
    se = {series.key.scheme: torch.from_numpy(series.se) for series in results.series}
    optimum, bound = (F.spectral_efficiency(expected[key]) for key in ("max_min_sinr", "max_min_bound"))
    assert ((se["olp"].amin(1) >= 0.999 * optimum) & (se["olp"].amin(1) <= bound)).all()
    assert se["learned-olp"].amin(1).mean() >= 0.99 * optimum.mean()
    assert 0 < results.one(scheme="olp").gap <= 5e-4
    assert results.one(scheme="olp").worst.value == pytest.approx(se["olp"].amin(1).mean())
    if "zf_sinr" in expected:
        within(se["zf"].amin(1), F.spectral_efficiency(expected["zf_sinr"]), 1e-4)
    else:
        assert se["wmmse"].sum(1).mean() >= 0.99 * expected["wmmse_sum_rate"].mean()
        assert (
            se["learned-wmmse"].sum(1).mean() >= (0.95 if "over" in name else 0.99) * expected["wmmse_sum_rate"].mean()
        )


@pytest.mark.filterwarnings("ignore:zf", "ignore:bd")
@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.usefixtures("either_twin")
def test_limits_clusters_dead_links_and_units(precoder, clusters):
    h = channels(3, 2, 6, 4, 2)
    limit = torch.tensor([1, 0.1, 3, 1, 0.02, 1], dtype=torch.float64)
    h[..., 0, :, :] = 0
    h[..., 1:3, 0, :] = 0
    serving = h[0].abs().sum(-1) > h[0].abs().sum(-1).median() if clusters else None
    serving = serving if serving is None else serving | (torch.arange(6) == 5)[:, None]
    G = precoder(h, limit, serving=serving)
    close((F.ap_power(G) / limit).amax(-1), torch.ones(3, 2, dtype=torch.float64), 1e-6)
    assert not G[..., 0, :, :].any()
    assert serving is None or not (G * ~serving[..., None]).any()
    sinr = F.downlink_sinr(G, h)
    close(
        F.downlink_sinr(precoder(h[1, 0], limit, serving=serving if serving is None else serving[0]), h[1, 0]),
        sinr[1, 0],
        1e-5,
    )
    small = (1e-6 * h).to(torch.complex64)
    within(F.downlink_sinr(precoder(small, limit, 1e-12, serving=serving), small, 1e-12).log1p(), sinr.log1p(), 5e-3)


@pytest.mark.usefixtures("either_twin")
def test_more_ues_than_antennas(precoder):
    h = channels(4, 2, 7, 2)
    if isinstance(precoder, cfbeam.ZF | cfbeam.BD):
        with pytest.raises(InputError, match="cannot null 7 UEs with 4 antennas"):
            precoder(h)
    else:
        assert (F.downlink_sinr(precoder(h), h).sum(-1) > 0.1).all()


def test_gradcheck(precoder):
    if isinstance(precoder, cfbeam.ClassicWMMSE):
        precoder.iterations = 5  # it never stops early
    h = 0.3 * channels(2, 3, 2, 2)
    limit = torch.tensor([1, 0.5, 2], dtype=torch.float64)
    inputs = (h.requires_grad_(), limit.requires_grad_())
    assert torch.autograd.gradcheck(
        lambda h, limit: F.downlink_sinr(precoder(h, limit), h), inputs, fast_mode=True, atol=1e-4
    )


def test_the_baselines_follow_their_equations():
    h = channels(5, 3, 2)
    limit = torch.tensor([1, 0.1, 3, 1, 0.5], dtype=torch.float64)
    H = h.mT.flatten(0, 1)
    regularized = torch.linalg.solve(H @ H.mH + 3 * 0.7 / limit.sum() * torch.eye(10), H)
    for function, V in ((F.mrt, H / H.norm(dim=0)), (F.zf, H @ (H.mH @ H).inverse()), (F.rzf, regularized)):
        V = V.unflatten(0, (5, 2)).mT
        close(function(h, limit, 0.7), V / (F.ap_power(V) / limit).max().sqrt(), 1e-8)


@pytest.mark.usefixtures("either_twin")
def test_one_ue_gets_every_ap_in_phase_at_full_power():
    h = channels(3, 5, 1, 2)
    limit = torch.tensor([1, 0.1, 3, 1, 0.5], dtype=torch.float64)
    best = (h.norm(dim=-1) * limit.sqrt()[:, None]).sum(-2).square()
    for G in (F.olp(h, limit, tolerance=1e-7).G, F.wmmse(h, limit)):
        close(F.downlink_sinr(G, h), best, 1e-4)


@pytest.mark.usefixtures("either_twin")
def test_the_gap_is_a_certificate_and_a_miss_is_reported():
    h = channels(8, 6, 4, 1)
    best = F.downlink_sinr(F.olp(h, tolerance=1e-7).G, h).amin(-1)
    with pytest.warns(cfbeam.AccuracyWarning, match="missed its tolerance"):
        G, gap = F.olp(h, iterations=3)
    worst = F.downlink_sinr(G, h).amin(-1)
    assert ((worst < best) & (best <= worst * (1 + gap))).all()


@pytest.mark.usefixtures("either_twin")
def test_olp_counts_the_estimation_error_and_the_clusters():
    h = channels(3, 2, 2)
    serving = torch.tensor([[1, 0], [1, 1], [0, 1]]).bool()
    root = 0.3 * channels(3, 2, 2, 2, seed=1)
    C = root @ root.mH

    def worst(G):
        G = G * serving[..., None]
        G = G / F.ap_power(G).clamp(min=1).sqrt()[..., None, None]
        gains = torch.einsum("mkn,...mln->...kl", h.conj(), G).abs().square()
        errors = torch.einsum("...mli,mkij,...mlj->...k", G.conj(), C, G).real
        own = gains.diagonal(0, -2, -1)
        return (own / (gains.sum(-1) - own + errors + 1)).amin(-1)

    G, gap = F.olp(h, error_cov=C, serving=serving, tolerance=1e-6)
    tries = G + torch.logspace(-3, 0, 20_000)[:, None, None, None] * torch.randn(
        20_000, 3, 2, 2, dtype=DOUBLE, generator=rng()
    )
    assert worst(tries).max() <= worst(G) * (1 + gap)
    assert worst(G) > 1.01 * worst(F.olp(h, serving=serving).G)


@pytest.mark.usefixtures("either_twin")
def test_weights_shift_the_rates():
    h = channels(16, 3, 4, 1)
    weights = torch.tensor([8.0, 1, 1, 0])
    plain, weighted = (F.spectral_efficiency(F.downlink_sinr(cfbeam.WMMSE(weights=w)(h), h)) for w in (None, weights))
    assert ((weighted - plain) @ weights.double()).mean() > 1
    assert weighted[:, 3].max() < 1e-6


@pytest.mark.parametrize("name", ["learned-olp", "learned-wmmse"])
def test_the_learned_precoders_make_five_solves(name):
    model = cfbeam.load_model(name)
    with counting() as counts:
        model(channels(2, 6, 3, 2))
    factorisations = {
        key: n for key, n in counts.operations.items() if "linalg" in key and "triangular" not in key and n
    }
    assert factorisations == {"linalg_cholesky_ex": 5}


def test_precoders_are_designed_on_estimates_and_scored_on_the_channels():
    setup = random_setup(aps=3, ues=3).replace(ap_power=2.0)
    generator = rng(1)
    h = CHANNELS["rician-random"](setup, 30_000, generator)
    csi = cfbeam.MMSEEstimator()(h, generator)
    G = F.rzf(csi.h_hat, 2.0, error_cov=csi.error_cov)
    instantaneous = F.spectral_efficiency(F.downlink_sinr(G, h.h), setup.prelog).mean(0)
    for bound, expected in (
        (None, instantaneous),
        ("uatf", F.spectral_efficiency(F.downlink_uatf_sinr(G, h.h), setup.prelog)),
    ):
        outcome = cfbeam.Simulation(CHANNELS["rician-random"], blocks=30_000, downlink_bound=bound)(
            setup, cfbeam.RZF(), rng()
        )
        within(outcome.se["downlink"], expected, 0.03)
        close(outcome.ap_power, F.ap_power(G).mean(0), 0.02)


def test_combiners_have_the_instantaneous_downlink_bound():
    setup = random_setup(aps=3, ues=3)
    generator = rng(1)
    h = CHANNELS["rayleigh"](setup, 30_000, generator)
    v = cfbeam.LocalMMSE()(cfbeam.MMSEEstimator()(h, generator))
    gain = h.setup.gain
    G = v * (0.6 * gain / gain.sum(-1, keepdim=True) / v.abs().square().sum(-1).mean(0)).sqrt()[..., None].float()
    simulation = cfbeam.Simulation(CHANNELS["rayleigh"], blocks=30_000, downlink_bound="instantaneous", prelog=0.5)
    within(
        simulation(setup, cfbeam.LocalMMSE(), rng()).se["downlink"],
        F.spectral_efficiency(F.downlink_sinr(G, h.h), 0.5).mean(0),
        0.01,
    )


def test_a_users_precoder_is_scaled_back_and_the_run_says_so(run, tmp_path):
    h = channels(6, 3, 2, 2)
    np.savez(tmp_path / "s.npz", snapshots=h.numpy(), noise_power=1.0, ap_power=1.0)
    results = run(setup_file="s.npz", schemes=["own_models:Matched(scale=3.0)", "l-mmse"])
    G = own_models.Matched(3.0)(h).detach()
    load = F.ap_power(G).amax(-1)
    expected = F.spectral_efficiency(F.downlink_sinr(G / load.sqrt()[:, None, None, None], h))
    within(results.one(scheme="own_models:Matched(scale=3.0)").se, expected, 1e-4)
    assert any(f"by a factor of up to {load.max():.3g}" in note for note in results.notes)
    assert [(s.key.link, s.settings["downlink_bound"]) for s in results.select(scheme="l-mmse")] == [
        ("uplink", None),
        ("downlink", "uatf"),
    ]


@pytest.mark.parametrize(
    ("stored", "entry"),
    [
        (lambda h: {"H": h.permute(2, 3, 1, 0)}, "H:ue,antenna,ap,setup:linear"),
        (lambda h: {"re": h.real, "im": -h.imag}, "re+im:setup,ap,ue,antenna:linear:conjugate"),
        (lambda h: {"H": torch.stack([h.real, h.imag], 1)}, "H:setup,part,ap,ue,antenna:linear"),
        (lambda h: {"H": torch.view_as_real(h).movedim(-1, 1).mT.flatten(1, 3)}, "H:setup,part*ap*antenna,ue:linear"),
    ],
)
def test_snapshots_in_any_layout(tmp_path, stored, entry):
    h = channels(5, 4, 3, 2)
    torch.save(stored(h) | {"P": torch.tensor([1.0, 2, 3, 4])}, tmp_path / "h.pt")
    setups = cfbeam.load_setups(
        tmp_path / "h.pt", [f"snapshots={entry}", "noise_power=1:w", "ap_power=P:mw"], antennas=2
    )
    assert torch.equal(cfbeam.Setup.stack(setups).los, h)
    assert (setups[0].prelog, setups[0].ap_limits.tolist()) == (1, [0.001, 0.002, 0.003, 0.004])
    cfbeam.save_setups(setups, tmp_path / "again.mat")
    again = cfbeam.load_setups(tmp_path / "again.mat")[4]
    assert (again.prelog, again.ap_limits.tolist()) == (1, setups[0].ap_limits.tolist())


def test_many_snapshots_run_in_batches(run, tmp_path):
    np.savez(tmp_path / "s.npz", snapshots=channels(10_000, 3, 2, 1).numpy(), noise_power=1.0, ap_power=1.0)
    results = run(setup_file="s.npz", schemes="rzf", prelog=0.5)
    assert len(list((results.folder / "setups").iterdir())) <= 40
    h = channels(10_000, 3, 2, 1)
    within(results.one().se, F.spectral_efficiency(F.downlink_sinr(F.rzf(h), h), 0.5), 1e-4)
    assert float(rows(results.folder / "results.csv")[-1]["watts"]) == pytest.approx(
        F.rzf(h)[-1, :, 1].abs().square().sum().item(), rel=1e-4
    )


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda h: h[3, 0].fill_(torch.nan), {}, "snapshots contains NaN"),
        (lambda h: h[3, :, 1].zero_(), {}, "a UE has no channel at all in 1 of 5 setups: setup 3"),
        (lambda h: h[2, :, 1].copy_(2j * h[2, :, 0]), {}, "setup 2 .*rank-deficient"),
        (lambda h: h, {"link": "uplink"}, "zf is a precoder, so it is for the downlink"),
        (lambda h: h, {"downlink_power": "sqrt"}, "a precoder sets its own powers"),
    ],
)
def test_bad_input(run, tmp_path, damage, options, message):
    damage(h := channels(5, 4, 3, 1).to(torch.complex64))
    np.savez(tmp_path / "s.npz", snapshots=h.numpy(), noise_power=1.0, ap_power=1.0)
    with pytest.raises(InputError, match=message):
        run(setup_file="s.npz", schemes=["zf", "olp"], batch=5, **options)


@torch.no_grad()
def test_the_learned_wmmse_holds_up_with_small_clusters_at_high_snr():
    generator = torch.Generator().manual_seed(3)
    scenario = cfbeam.Scenario.urban_micro(aps=24, ues=24, antennas=1, ap_power=20.0)
    setups = scenario.sample(generator, setups=16).normalized()
    h = cfbeam.RayleighChannel()(setups, 1, generator).h[0]
    serving = cfbeam.StrongestAPs(n=4)(setups)

    def sum_rate(precoder):
        return F.spectral_efficiency(F.downlink_sinr(precoder(h, 20.0, serving=serving), h)).sum()

    assert sum_rate(cfbeam.load_model("learned-wmmse")) > 0.95 * sum_rate(cfbeam.WMMSE(iterations=30))
