"""The values of the authors' code; see reference/README.md."""

import pytest
import scipy.io
import torch
from helpers import CASES, CHANNELS, REFERENCE, arrays, close, rng, within

import cfbeam


@pytest.fixture(scope="module", params=CASES)
def case(request):
    given = arrays(f"{request.param}.npz")
    expected = arrays(f"{request.param}_expected.npz")
    setup = cfbeam.Setup(**{name: x if x.ndim else x.item() for name, x in given.items()})
    random = expected["channel"] == "rician-random"
    h = cfbeam.Channels(
        CHANNELS[expected["channel"]].restrict(setup), expected["h"], expected["h_los"] if random else None
    )
    return h, cfbeam.MMSEEstimator()(h, noise=expected["pilot_noise"]), expected


def test_estimates_and_combiners(case):
    _, csi, expected = case
    close(csi.h_hat, expected["h_hat"])
    close(csi.error_cov, expected["error_cov"])
    close(csi.statistics.xi_mean, expected["xi_mean"])
    close(cfbeam.LocalMMSE()(csi), expected["v_l_mmse"])
    close(cfbeam.CentralizedMMSE()(csi), expected["v_c_mmse"])
    close(cfbeam.GSLIMMSE()(csi), expected["v_gsli_mmse"])


def test_sample_se(case):
    h, csi, expected = case
    local = cfbeam.LocalMMSE()(csi)
    central = cfbeam.CentralizedMMSE()(csi)
    ours = {
        "l_mmse_lsfd": cfbeam.UplinkSE()(local, h),
        "l_mmse_equal": cfbeam.UplinkSE("equal")(local, h),
        "c_mmse_uatf": cfbeam.UplinkSE("equal")(central, h),
        "c_mmse_instantaneous": cfbeam.InstantaneousSE()(central, csi),
        "l_mmse_downlink": cfbeam.DownlinkSE()(local, h),
    }
    for name, se in ours.items():
        torch.testing.assert_close(se, expected[f"sample_{name}"], rtol=1e-7, atol=0, msg=name)


def test_limits_and_closed_forms(case):
    h, _, expected = case
    schemes = {
        "mr": cfbeam.MaximumRatio(),
        "l_mmse": cfbeam.LocalMMSE(),
        "gsli_mmse": cfbeam.GSLIMMSE(),
        "team_mmse": cfbeam.TeamMMSE(calibration_blocks=100_000),
        "c_mmse": cfbeam.CentralizedMMSE(),
        "obe": cfbeam.DistributedOBE(),
    }
    simulation = cfbeam.Simulation(CHANNELS[expected["channel"]], blocks=400_000, chunk=4096)
    ours = dict(zip(schemes, simulation.compare(h.setup, list(schemes.values()), rng()), strict=True))
    for key in (key for key in expected if key.startswith("limit_")):
        _, link, name = key.split("_", 2)
        within(ours[name].se[link], expected[key], 0.015)  # the reference's 0.01 and our own error
    within(ours["mr"].se["uplink"], expected["exact_mr_lsfd"], 0.01)
    within(ours["obe"].se["uplink"], expected["exact_obe"], 0.01)


@pytest.fixture(scope="module")
def book():
    workspace = scipy.io.loadmat(REFERENCE / "book_clusters.mat")
    expected = arrays("book_clusters_expected.npz")
    R = torch.from_numpy(workspace["R"]).permute(2, 3, 0, 1)
    pilots = torch.from_numpy(workspace["pilotIndex"][:, 0]).long() - 1
    serving = torch.from_numpy(workspace["D"]) > 0
    setup = cfbeam.Setup(R, 0 * R[..., 0], pilots, torch.full((6,), 100.0), tau_p=3, serving=serving)
    statistics = cfbeam.MMSEEstimator().statistics(setup, cfbeam.RayleighChannel())
    return cfbeam.Channels(setup, expected["h"]), cfbeam.Estimate(statistics, expected["h_hat"]), expected


def test_book_pilots_and_clusters(book):
    setup = book[0].setup
    assert torch.equal(cfbeam.assign_pilots(setup.gain, 3), setup.pilots)
    assert torch.equal(cfbeam.form_clusters(setup.gain, setup.pilots), setup.serving)


@pytest.mark.parametrize(
    ("name", "combiner"),
    [
        ("c_mmse", cfbeam.CentralizedMMSE()),
        ("p_mmse", cfbeam.PartialMMSE()),
        ("p_rzf", cfbeam.PartialRZF()),
        ("mr_centralized", cfbeam.MaximumRatio(local=False)),
    ],
)
def test_book_centralized(book, name, combiner):
    _, csi, expected = book
    torch.testing.assert_close(
        cfbeam.InstantaneousSE()(combiner(csi), csi), expected[f"sample_{name}"], rtol=1e-7, atol=0
    )


@pytest.mark.parametrize(
    ("name", "combiner", "decoding"),
    [
        ("l_mmse_lsfd", cfbeam.LocalMMSE(), "lsfd"),
        ("l_mmse_equal", cfbeam.LocalMMSE(), "equal"),
        ("lp_mmse_near_lsfd", cfbeam.LocalPartialMMSE(), "near-lsfd"),
        ("lp_mmse_equal", cfbeam.LocalPartialMMSE(), "equal"),
    ],
)
def test_book_local(book, name, combiner, decoding):
    h, csi, expected = book
    se = cfbeam.UplinkSE(decoding, local=True)(combiner(csi), h)
    torch.testing.assert_close(se, expected[f"sample_{name}"], rtol=1e-7, atol=0)


@pytest.mark.parametrize("decoding", ["near-lsfd", "equal"])
def test_book_closed_form_mr(book, decoding):
    h, _, expected = book
    simulation = cfbeam.Simulation(cfbeam.RayleighChannel(), blocks=200_000, links=["uplink"], decoding=decoding)
    se = simulation(h.setup, cfbeam.MaximumRatio(), rng()).se["uplink"]
    within(se, expected[f"sample_mr_{decoding.replace('-', '_')}"], 0.01)
