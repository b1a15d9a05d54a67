"""UEs with several antennas in setups, simulations, files and commands."""

import numpy as np
import pytest
import scipy.io
import torch
from helpers import close, rng, rows
from torch import nn

import cfbeam
from cfbeam.errors import InputError
from cfbeam.evaluate import evaluate
from cfbeam.labels import write_labels
from cfbeam.train import train

SMALL = {"aps": 3, "ues": 2, "antennas": 2, "pilots": 2, "ue_antennas": 2}
QUICK = {"setups": 2, "realizations": 4, "figures": "none"}


class Conjugate(nn.Module):
    """Beams to the first d antennas, with a power that grows with the gain to a learned degree."""

    def __init__(self):
        super().__init__()
        self.exponent = nn.Parameter(torch.tensor(1.0))

    def forward(self, h, streams):
        G = h[..., :streams]
        G = G * G.abs().square().sum((1, 3), keepdim=True) ** (self.exponent / 2)
        return G / G.abs().square().sum((2, 3, 4), keepdim=True).amax(1, keepdim=True).sqrt()


class Recorder(cfbeam.Precoder):
    def forward(self, h, ap_power=1.0, noise_power=1.0, *, error_cov=None, serving=None, streams=None):
        self.h = h
        self.error_cov = error_cov
        self.serving = serving
        return cfbeam.functional.mrt(h, ap_power, serving=serving, streams=streams)


def log_det_rates(G, h, noise):
    """For one snapshot."""
    K = h.shape[1]
    rates = []
    for k in range(K):
        H = h[:, k].reshape(-1, h.shape[-1])
        heard = [H.conj().T @ G[:, ue].reshape(-1, G.shape[-1]) for ue in range(K)]
        total = noise * np.eye(H.shape[1]) + sum(x @ x.conj().T for x in heard)
        rest = total - heard[k] @ heard[k].conj().T
        rates.append(np.log2(np.linalg.det(total).real / np.linalg.det(rest).real))
    return rates


@pytest.fixture
def snapshots():
    return torch.randn(5, 2, 3, 4, 2, dtype=torch.complex128, generator=rng()).numpy()


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("streams", [1, 2])
def test_snapshots_get_the_log_det_rate(tmp_path, snapshots, streams, plain):
    np.savez(tmp_path / "h.npz", snapshots=snapshots, noise_power=0.1, ap_power=2.0)
    options = {"streams": streams, "plain": plain, "dtype": "complex128", "figures": "none"}
    evaluate(setup_file=tmp_path / "h.npz", schemes=[Conjugate()], out=tmp_path / "run", **options)
    expected = []
    for h in snapshots:
        G = h[..., :streams] * np.linalg.norm(h[..., :streams], axis=(0, 2), keepdims=True)
        G *= np.sqrt(2 / (abs(G) ** 2).sum((1, 2, 3)).max())
        expected += log_det_rates(G, h, 0.1)
    found = [float(row["se"]) for row in rows(tmp_path / "run" / "results.csv")]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_mapping_finds_the_ues_antennas(tmp_path, snapshots):
    merged = snapshots.transpose(1, 3, 2, 4, 0).reshape(2, 4, 6, 5)
    scipy.io.savemat(tmp_path / "h.mat", {"H": snapshots.transpose(2, 4, 1, 3, 0), "merged": merged})
    for entry in ("H:ue,ue_antenna,ap,antenna,setup", "merged:ap,antenna,ue*ue_antenna,setup"):
        setups = cfbeam.load_setups(tmp_path / "h.mat", [f"snapshots={entry}:linear", "noise_power=1:w"], ue_antennas=2)
        np.testing.assert_array_equal(cfbeam.Setup.stack(setups).ue_los, snapshots)


def test_an_axis_of_one_antenna_changes_nothing(tmp_path, snapshots):
    found = []
    for h in (snapshots[..., 0], snapshots[..., :1]):
        np.savez(tmp_path / "h.npz", snapshots=h, noise_power=0.1)
        found.append(evaluate(setup_file=tmp_path / "h.npz", schemes="rzf", out=False).one().se)
    np.testing.assert_array_equal(*found)


def test_a_mapping_can_name_several_axes_of_setups(tmp_path, snapshots):
    np.savez(tmp_path / "h.npz", snapshots=snapshots)
    setups = cfbeam.load_setups(tmp_path / "h.npz", ["snapshots=snapshots:...,ap,ue,antenna:linear", "noise_power=1:w"])
    assert (len(setups), setups[0].ue_antennas) == (10, 1)


def test_a_gap_names_the_ues_antenna(tmp_path, snapshots):
    snapshots[3, 1, 2, 0, 1] = np.nan
    np.savez(tmp_path / "h.npz", snapshots=snapshots, noise_power=0.1)
    with pytest.raises(InputError, match=r"setup 3 \(AP 1, UE 2, antenna 0, UE antenna 1\)"):
        cfbeam.load_setups(tmp_path / "h.npz")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_saved_setups_keep_antennas_and_streams(tmp_path, suffix):
    setups = cfbeam.Scenario.urban_los(**SMALL | {"ue_antennas": 3}, streams=2).sample(rng(), setups=2)
    cfbeam.save_setups(setups, tmp_path / f"setups{suffix}")
    loaded = cfbeam.Setup.stack(cfbeam.load_setups(tmp_path / f"setups{suffix}"))
    assert (loaded.ue_antennas, loaded.streams) == (3, 2)
    assert torch.equal(loaded.ue_los, setups.ue_los)
    if suffix == ".npz":
        assert np.load(tmp_path / "setups.npz")["cfbeam_format"] == 2


@pytest.mark.parametrize("plain", [False, True])
def test_each_antenna_is_estimated_like_a_single_one(plain):
    scenario = cfbeam.Scenario.urban_micro(**SMALL | {"ues": 3}, area=200.0)
    setup = scenario.sample(rng())
    single = scenario.replace(ue_antennas=1).sample(rng()).normalized()
    channel = cfbeam.RayleighChannel()
    recorder = Recorder()
    simulation = cfbeam.Simulation(channel, blocks=2000, chunk=2000, plain=plain, dtype=torch.complex128)
    outcome = simulation(setup, recorder, rng())
    close(recorder.error_cov, cfbeam.MMSEEstimator().statistics(single, channel).error_cov)
    assert torch.equal(recorder.serving, single.serving)
    assert torch.equal(outcome.power, single.power)
    assert outcome.radiated.shape == (3, 3)
    assert (outcome.ap_power <= 3 * 0.2).all()
    h = recorder.h
    correlation = (h[..., 0] * h[..., 1].conj()).mean(0).abs() / h.abs().square().mean((0, -1))
    assert correlation.max() < 5 / len(h) ** 0.5


def test_the_prelog_pays_for_every_antennas_pilots():
    setup = cfbeam.Scenario.urban_los(**SMALL, tau_c=10).sample(rng())
    paid, free = (
        cfbeam.Simulation(cfbeam.RicianChannel(), blocks=4, prelog=prelog)(setup, cfbeam.RZF(), rng()).se["downlink"]
        for prelog in (None, 1.0)
    )
    close(paid, 0.6 * free)


def test_a_line_of_sight_path_has_rank_one_and_keeps_its_gain():
    scenario = cfbeam.Scenario.urban_los(**SMALL)
    setup = scenario.sample(rng())
    single = scenario.replace(ue_antennas=1).sample(rng())
    close(setup.gain, single.gain)
    close(setup.ue_los[..., 0, 1], single.los[..., 1].conj())  # the two arrays face each other
    assert (torch.linalg.matrix_rank(setup.ue_los, rtol=1e-9) == 1).all()


def test_a_sweep_has_the_single_antenna_numbers_and_resumes(tmp_path):
    options = {"aps": 3, "ues": 2, "out": tmp_path / "run"} | QUICK
    swept = evaluate(sweep="ue-antennas=1,2", **options)
    assert {series.key.scheme for series in swept.series} == {"mrt", "rzf", "wmmse"}
    assert {series.key.channel for series in swept.series} == {"rician-fixed", "rayleigh"}
    single = evaluate(**options | {"out": False}, schemes="rzf", channel="rayleigh")
    np.testing.assert_array_equal(swept.one(scheme="rzf", channel="rayleigh", ue_antennas=1).se, single.one().se)
    again = evaluate(tmp_path / "run" / "config.yaml", out=tmp_path / "run", figures="none")
    np.testing.assert_array_equal(again.series[-1].se, swept.series[-1].se)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schemes": "l-mmse"}, "l-mmse, a combiner, is for single-antenna UEs"),
        ({"schemes": "olp"}, "olp is for single-antenna UEs"),
        ({"downlink_bound": "uatf"}, "bound uatf is for single-antenna UEs"),
        ({"channel": "rician-random"}, "random phase' is for single-antenna UEs"),
        ({"link": "uplink"}, "--link is uplink"),
        ({"streams": 3}, "streams = 3 needs as many antennas"),
        ({"tau_c": 4}, "each of 2 UE antennas leave no data symbols"),
        ({"schemes": "zf", "ues": 4}, "L=2, d=2"),
    ],
)
def test_what_is_not_defined_is_refused_before_the_run(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(**SMALL | QUICK | options, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_single_antenna_stages_refuse_the_setup(tmp_path):
    setup = cfbeam.Scenario.urban_los(**SMALL).sample(rng())
    channel = cfbeam.RicianChannel()
    for work in (
        lambda: channel(setup, 2),
        lambda: cfbeam.MMSEEstimator().statistics(setup, channel),
        lambda: cfbeam.Simulation(channel)(setup, cfbeam.LocalMMSE()),
        lambda: write_labels(tmp_path / "labels.npz", **SMALL),
    ):
        with pytest.raises(InputError, match="for single-antenna UEs"):
            work()


def test_a_users_precoder_is_trained(tmp_path):
    options = {"steps": 8, "batch": 2, "realizations": 4, "validation_setups": 2, "learning_rate": 0.3}
    trained = train(model=Conjugate(), scenario="urban-micro", out=tmp_path / "run", **SMALL, **options)
    assert trained.curve[8] > trained.curve[0]
    assert list(trained.baselines) == ["rzf", "wmmse"]


@pytest.mark.parametrize("plain", [False, True])
def test_one_ue_on_iid_channels_gets_the_rate_of_its_eigenmodes(plain):
    setup = cfbeam.Scenario.named("iid", aps=1, antennas=3, ues=1, ue_antennas=2, snr=10).sample(rng())
    simulation = cfbeam.Simulation(
        cfbeam.RayleighChannel(), estimator=cfbeam.PerfectEstimator(), blocks=4000, plain=plain
    )
    found = simulation(setup, cfbeam.MRT(), rng()).se["downlink"]
    modes = torch.linalg.svdvals(torch.randn(20_000, 3, 2, dtype=torch.complex128, generator=rng(1))).square()
    assert abs(found - (1 + 10 / 2 * modes).log2().sum(-1).mean()) < 0.08
