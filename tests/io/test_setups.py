import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import REFERENCE, close, random_setup, rng

import cfbeam
from cfbeam import InputError, load_setups

NATIVE = REFERENCE / "fixed_phase_shared_pilots.npz"


def as_matlab_keeps(array):
    array = np.atleast_2d(array)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def save_v7(path, variables):
    scipy.io.savemat(
        path, {name: as_matlab_keeps(x) for name, x in variables.items()} | {"note": "hi"}, do_compression=True
    )


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = as_matlab_keeps(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_group("a_struct")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def same(loaded, setup):
    loaded = loaded.normalized()
    setup = setup.normalized()
    for name in ("R", "los", "power"):
        close(getattr(loaded, name), getattr(setup, name), 1e-12)
    assert torch.equal(loaded.pilots, setup.pilots)
    assert torch.equal(loaded.served, setup.served)
    assert (loaded.tau_p, loaded.tau_c) == (setup.tau_p, setup.tau_c)


SIZES = pytest.mark.parametrize(
    "size", [(4, 5, 2, 1), (3, 3, 3, 3), (4, 5, 1, 2), (4, 1, 2, 1), (1, 1, 1, 1), (1, 4, 1, 1)]
)


def several(size, **settings):
    *size, count = size
    return [random_setup(*size, tau_p=min(2, size[1]), seed=seed, **settings) for seed in range(count)]


@SIZES
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_round_trip(tmp_path, size, suffix):
    setups = [s.replace(pilot_power=2 * s.power, noise_power=3.0, ap_power=0.7) for s in several(size, clusters=True)]
    cfbeam.save_setups(setups, tmp_path / f"s{suffix}")
    for loaded, setup in zip(load_setups(tmp_path / f"s{suffix}"), setups, strict=True):
        same(loaded, setup)
        assert torch.equal(loaded.pilot_power, setup.pilot_power)
        assert loaded.ap_power == 0.7


def test_the_export_has_matlabs_conventions(tmp_path):
    setup = cfbeam.Scenario.urban_micro(aps=3, ues=5, antennas=2, pilots=2).sample(rng())
    cfbeam.save_setups(setup, tmp_path / "s.mat")
    stored = scipy.io.loadmat(tmp_path / "s.mat")
    assert np.array_equal(stored["R"][:, :, 2, 4, 0], setup.R[2, 4])
    assert np.array_equal(stored["pilotIndex"][:, 0], setup.pilots + 1)
    assert torch.equal(load_setups(tmp_path / "s.mat")[0].ue_positions, setup.ue_positions)


@SIZES
@pytest.mark.parametrize("save", [save_v7, save_v73])
def test_the_books_workspace(tmp_path, size, save):
    setups = [s.replace(los=0 * s.los, power=0.1 + 0 * s.power) for s in several(size, clusters=True)]
    batch = cfbeam.Setup.stack(setups)
    variables = {"R": batch.R.permute(3, 4, 1, 2, 0) / 1000, "pilotIndex": batch.pilots.T + 1.0, "p": 100.0}
    save(tmp_path / "w.mat", variables | {"D": batch.serving.permute(1, 2, 0) * 1.0, "tau_p": batch.tau_p, "L": 4.0})
    for loaded, setup in zip(load_setups(tmp_path / "w.mat"), setups, strict=True):
        same(loaded, setup)


@pytest.mark.parametrize("size", [(3, 6, 2), (3, 5, 1), (1, 2, 2), (2, 1, 2)])
@pytest.mark.parametrize("los", ["HMean_Withoutphase", "H_LoS_Single_real"])
@pytest.mark.parametrize("save", [save_v7, save_v73])
def test_wangs_workspace(tmp_path, size, los, save):
    (setup,) = several((*size, 1))
    M, K, _ = size
    sets = np.zeros((3, K))
    for k in range(K):
        sharers = np.flatnonzero(setup.pilots == setup.pilots[k]) + 1
        sets[: len(sharers), k] = sharers
    means = torch.cat([setup.los[m].T for m in range(M)])
    save(tmp_path / "w.mat", {"R_AP": setup.R.permute(2, 3, 0, 1), los: means, "pv": setup.power, "Pset": sets})
    same(load_setups(tmp_path / "w.mat")[0], setup)


@pytest.mark.parametrize(
    ("unit", "store"),
    [
        ("linear", lambda beta, noise: beta),
        ("dB", lambda beta, noise: 10 * np.log10(beta)),
        ("linear/noise-W", lambda beta, noise: beta / noise),
        ("dB/noise-mW", lambda beta, noise: 10 * np.log10(beta / (1000 * noise))),
    ],
)
@pytest.mark.parametrize("axes", ["setup,ap,ue", "ue,ap,setup"])
def test_gains_under_any_name(tmp_path, unit, store, axes):
    beta = 1e-13 * np.random.default_rng(0).uniform(1, 90, (4, 4, 4))
    noise = cfbeam.Scenario().noise_power
    stored = store(beta, noise)
    sequences = np.fft.fft(np.eye(3))[:, [2, 0, 2, 0]]
    save_v7(tmp_path / "g.mat", {"BETAA": stored if axes[0] == "s" else stored.T, "Phii": sequences, "x": np.eye(4)})
    mapping = [f"gain=BETAA:{axes}:{unit}", "pilots=Phii:symbol,ue:sequences", "power=20:dBm"]
    setup = load_setups(tmp_path / "g.mat", mapping, antennas=2)[1].normalized()
    close(setup.R, torch.from_numpy(beta[1] / noise)[..., None, None] * torch.eye(2) + 0j)
    assert (setup.pilots.tolist(), setup.tau_p, setup.power.tolist()) == ([0, 1, 0, 1], 3, [0.1] * 4)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ([], r"no layout.*beta \(3x4\), decibels \(3x4\).*--map"),
        (["gain=beta"], "must end in a unit"),
        (["gain=beta:linear"], "must list the axes ap,ue"),
        (["gian=beta:ap,ue:linear"], "Did you mean 'gain'"),
        (["gain=BETA:ap,ue:linear"], "no variable 'BETA'"),
        (["gain=note:ap,ue:linear"], "not a numeric array"),
        (["gain=beta:ap,ue:linear/noise-w"], "too small for gains divided"),
        (["gain=decibels:ap,ue:linear"], "Is it in dB"),
        (["gain=beta:ap,ue:db"], "too large for path gains"),
        (["gain=beta:ap,ue:linear", "pilots=skew:symbol,ue:sequences"], "neither equal nor orthogonal"),
        (["gain=beta:ap,ue:linear", "pilots=index:1-based"], "index is out of range: it runs from 0"),
        (["gain=beta:ue,ap:linear", "pilots=index:0-based"], "index has shape"),
    ],
)
def test_nothing_is_guessed(tmp_path, mapping, message):
    variables = {"beta": np.full((3, 4), 1e-13), "decibels": np.full((3, 4), -130.0), "index": np.arange(4)}
    save_v7(tmp_path / "g.mat", variables | {"skew": np.array([[1, 1, 0, 1], [0, 1, 1, 0]])})
    with pytest.raises(InputError, match=message):
        load_setups(tmp_path / "g.mat", mapping)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"los": d["los"] * np.nan}, "los contains NaN"),
        (lambda d: {"R": np.triu(d["R"])}, "R is not Hermitian"),
        (lambda d: {"R": d["R"] * (2 - np.eye(3)) * (5 - 4 * np.eye(3))}, "R is not positive semidefinite"),
        (lambda d: {"pilots": d["pilots"] + 1}, "pilots is out of range"),
        (lambda d: {"pilots": d["pilots"] + 0.5}, "pilots must hold whole numbers"),
        (lambda d: {"los": d["los"][1:]}, "los has shape"),
        (lambda d: {"power": d["power"][1:]}, "power has shape"),
        (lambda d: {"power": -d["power"]}, "power has negative"),
        (lambda d: {"R": d["R"][..., 1:]}, "R has shape"),
        (lambda d: {"tau_c": 3}, "tau_p = 3 pilots leave no data"),
        (lambda d: {"noise_power": 0}, "noise_power must be positive"),
        (lambda d: {"power": np.array([print], dtype=object)}, "power is not a numeric array"),
        (lambda d: {"servng": np.ones((5, 6))}, "the variable 'servng' is not read. Did you mean 'serving'"),
        (lambda d: {"cfbeam_format": 3}, "setup format 3 needs a newer cfbeam"),
    ],
)
def test_bad_values_name_the_file_variable_and_cause(tmp_path, change, message):
    with np.load(NATIVE) as file:
        np.savez(tmp_path / "bad.npz", **(dict(file) | change(file)))
    with pytest.raises(InputError, match=rf"bad\.npz: {message}"):
        load_setups(tmp_path / "bad.npz")


@pytest.mark.parametrize("kind", ["npz", "mat", "v73"])
def test_truncated_and_missing_files(tmp_path, kind):
    path = tmp_path / f"cut.{kind}"
    with pytest.raises(InputError, match="no such file"):
        load_setups(path)
    save_v73(path, {"R": np.ones((1, 1, 40, 40)), "pilotIndex": np.ones(40)})
    content = {"npz": NATIVE, "mat": REFERENCE / "book_clusters.mat", "v73": path}[kind].read_bytes()
    for length in (50, len(content) // 2, len(content) - 3):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=r"cut\..*truncated"):
            load_setups(path)


def test_a_singular_r_saved_in_single_precision_works_at_high_snr(tmp_path):
    setup = cfbeam.Scenario.paper(aps=3, ues=2, angular_spread=0.0, ue_power=2e5).sample(rng())
    cfbeam.save_setups(setup.replace(R=setup.R.to(torch.complex64)), tmp_path / "s.npz")
    with pytest.warns(cfbeam.PrecisionWarning):
        outcome = cfbeam.Simulation(cfbeam.RicianChannel(), blocks=8)(
            load_setups(tmp_path / "s.npz")[0], cfbeam.GSLIMMSE()
        )
    assert (outcome.se["uplink"] > 1).all()
