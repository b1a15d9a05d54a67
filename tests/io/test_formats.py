import pickle
import shutil

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from helpers import ROOT

import cfbeam
from cfbeam import InputError, load_setups
from cfbeam.io.variables import Variables

BETA = 1e-12 * np.random.default_rng(0).uniform(1, 90, (4, 3, 2))
ALL = ":setup,ap,ue:linear"
FIRST = ":ap,ue:linear"


def gains(path, entry):
    return np.stack([setup.gain.numpy() for setup in load_setups(path, [f"gain={entry}"])])


def cell(items, shape=None):
    cells = np.empty(len(items), dtype=object)
    for at, item in enumerate(items):
        cells[at] = item
    return cells.reshape(shape or (1, -1), order="F")


def save_v73(path, variables):
    """The layout of MATLAB's -v7.3: reversed axes, cells as references, structs and sparse matrices as groups."""

    def write(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            kind = "struct"
            for field, child in value.items():
                write(item, field, child)
        elif scipy.sparse.issparse(value):
            item = group.create_group(name)
            kind = "double"
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item["data"] = value.data
            item["ir"] = value.indices
            item["jc"] = value.indptr
        elif isinstance(value, str):
            item = group.create_dataset(name, data=np.array([[ord(x)] for x in value], np.uint16))
            kind = "char"
        elif value.dtype == object:
            store = group.file.require_group("#refs#")
            references = [
                write(store, f"{item_name}", x).ref for x, item_name in zip(value.T.flat, names, strict=False)
            ]
            data = np.array(references, h5py.ref_dtype).reshape(value.T.shape)
            item = group.create_dataset(name, data=data)
            kind = "cell"
        else:
            item = group.create_dataset(name, data=value.T)
            kind = "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    names = iter(range(10**6))
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v7(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


SAVERS = pytest.mark.parametrize("save", [scipy.io.savemat, save_v7, save_v73], ids=["v5", "v7", "v7.3"])


@SAVERS
def test_cells_structs_and_sparse_matrices(tmp_path, save):
    path = tmp_path / "g.mat"
    holey = BETA[0] * [[1, 0], [0, 1], [1, 1]]
    data = {"note": "hi", "beta": BETA[0], "deep": {"all": cell(BETA, (4, 1)), "sparse": scipy.sparse.csc_array(holey)}}
    others = {"grid": cell(BETA, (2, 2)), "drops": cell([{"beta": x} for x in BETA]), "odd": cell([BETA[0], BETA[0].T])}
    save(path, {"beta": cell(BETA), "data": data, "index": cell([np.array([[1.0], [2.0]])] * 4)} | others)
    for name in ("beta", "data.deep.all", "grid", "drops.beta"):
        assert gains(path, name + ALL) == pytest.approx(BETA, rel=1e-12, abs=0)
    assert gains(path, "data.beta" + FIRST)[0] == pytest.approx(BETA[0], rel=1e-12, abs=0)
    assert gains(path, "data.deep.sparse" + FIRST)[0] == pytest.approx(holey, rel=1e-12, abs=0)
    assert np.array_equal(Variables(path)["grid"][1, 0], BETA[1])
    assert load_setups(path, [f"gain=beta{ALL}", "pilots=index:setup,ue:1-based"])[3].pilots.tolist() == [0, 1]
    with pytest.raises(InputError, match=r"beta \(4x3x2\).*data\.deep\.all \(4x3x2\).*odd has cells of unequal size"):
        load_setups(path)
    with pytest.raises(InputError, match="data.note is not a numeric array"):
        gains(path, "data.note" + FIRST)


@SAVERS
def test_a_variable_over_a_limit_is_refused_and_the_others_load(tmp_path, save, monkeypatch):
    monkeypatch.setattr("cfbeam.io.formats.tree.MOST_CELLS", 50)
    deep = BETA[0]
    for _ in range(9):
        deep = {"a": deep}
    save(tmp_path / "g.mat", {"deep": deep, "many": cell([BETA[0]] * 51), "beta": BETA[0]})
    assert gains(tmp_path / "g.mat", "beta" + FIRST).shape == (1, 3, 2)
    for name, message in (("deep" + ".a" * 9, "more than 8 levels"), ("many", "more than 50 cells")):
        with pytest.raises(InputError, match=message):
            gains(tmp_path / "g.mat", name + FIRST)


def test_mat_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "g.mat", {"note": "hi", "beta": BETA[0]}, format="4")
    assert gains(tmp_path / "g.mat", "beta" + FIRST)[0] == pytest.approx(BETA[0], rel=1e-12, abs=0)


@pytest.mark.parametrize("version", ["text", "v7"])
def test_files_that_octave_wrote(version):
    variables = Variables(ROOT / "tests" / "io" / f"octave_{version}.mat")
    matrix = np.array([[1, 2, 3], [4, 5, 6]])
    expected = {
        "plain": matrix,
        "cube": np.arange(1, 13).reshape(2, 3, 2, order="F"),
        "waves": matrix * (1 - 2j),
        "one": [[2.5]],
        "flags": matrix > 2,
        "whole": matrix,
        "steps": [[1, 3, 5]],
        "unit": np.eye(2, 3),
        "holes": matrix * (matrix > 4),
        "cells": [matrix, 2 * matrix],
        "data.inner.beta": matrix,
        "drops.beta": [matrix, 3 * matrix],
        "last": matrix.T,
    }
    for name, value in expected.items():
        assert np.array_equal(variables[name], value), name


@pytest.mark.parametrize(
    "text",
    [
        "-100.5,-110\n-120,-130\n-90,-95\n",
        "  -1.005e+02  -1.1e+02\n  -1.2e+02  -1.3e+02\n  -9e+01  -9.5e+01\n",
        ",UE1,UE2\nAP1,-100.5,-110\nAP2,-120,-130\nAP3,-90,-95\n",
        "Gains in dB;;\nAP;UE 1;UE 2\n7;-100,5;-110\n9;-120;-130\n4;-90;-95\n",
        ",0,1\n0,-100.5,-110\n1,-120,-130\n2,-90,-95\n",
        "UE1,UE2,remark\n-100.5,-110,roof\n-120,-130,mast\n-90,-95,wall\n",
        "0,1\n-100.5,-110\n-120,-130\n-90,-95\n",
        '"V1" "V2"\n"1" -100.5 -110\n"2" -120 -130\n"3" -90 -95\n',
        "# gains\nue1\tue2\tnote\n-100.5\t-110\t\n-120\t-130\t\n-90\t-95\t\n",
    ],
)
def test_gains_as_text(tmp_path, text):
    (tmp_path / "g.csv").write_text(text)
    assert 10 * np.log10(gains(tmp_path / "g.csv", "array:ap,ue:db")[0]) == pytest.approx(
        np.array([[-100.5, -110], [-120, -130], [-90, -95]])
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,-100.5,-110\n2,-120,-130\n", "counts the rows"),
        ("-100.5,-110\n-120\n-90,-95\n", "line 2 has 1 values"),
        ("-100.5,oops\n-120,-130\n", "line 1: 'oops'"),
        ("oops,-110\n-120,-130\n", "line 1: 'oops'"),
        ("-100.5,,-110\n-120,-1,-130\n", "a value is missing"),
        ("AP1,-100.5,-110\nMean,-120,-130\n", "total or a mean"),
        ("-100.5,-110,n/a\n-120,-130,n/a\n", "line 1: 'n/a'"),
        ("NULL,-100.5,-110\nNULL,-120,-130\n", "line 1: 'NULL'"),
        ("just words\n", "holds no numbers"),
    ],
)
def test_unclear_text_is_refused(tmp_path, text, message):
    (tmp_path / "g.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        gains(tmp_path / "g.csv", "array:ap,ue:db")


def test_plain_hdf5_follows_no_link(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["beta"] = BETA
    (tmp_path / "raw").write_bytes(BETA.tobytes())
    with h5py.File(tmp_path / "g.h5", "w") as file:
        file["train/beta"] = BETA
        file["linked"] = h5py.ExternalLink("other.h5", "/")
        file["soft"] = h5py.SoftLink("/linked/beta")
        file.create_dataset("outside", BETA.shape, float, external=[(str(tmp_path / "raw"), 0, BETA.nbytes)])
        loop = file.create_group("loop")
        loop["again"] = loop
    assert gains(tmp_path / "g.h5", "/train/beta" + ALL) == pytest.approx(BETA, rel=1e-12, abs=0)
    for name in ("linked/beta", "soft", "outside"):
        with pytest.raises(InputError, match="not followed"):
            gains(tmp_path / "g.h5", name + ALL)
    with pytest.raises(InputError, match=r"train/beta \(4x3x2\)"):
        load_setups(tmp_path / "g.h5")


def test_torch_files_hold_tensors_only(tmp_path):
    path = tmp_path / "g.pt"
    beta = torch.from_numpy(BETA)
    for stored, name in (
        (beta, "array"),
        ({"train": {"beta": beta.clone().requires_grad_()}}, "train.beta"),
        ([*beta], "array"),
    ):
        torch.save(stored, path)
        assert gains(path, name + ALL) == pytest.approx(BETA, rel=1e-12, abs=0)

    class Copies:
        def __reduce__(self):
            return shutil.copy, (path, tmp_path / "ran")

    torch.save({"beta": beta, "more": Copies()}, path)
    (tmp_path / "g.pkl").write_bytes(pickle.dumps(Copies(), protocol=2))
    for file in (path, tmp_path / "g.pkl"):
        with pytest.raises(InputError, match="never unpickled"):
            gains(file, "beta" + ALL)
    assert not (tmp_path / "ran").exists()


def test_a_third_coordinate_in_a_setup_file(tmp_path):
    aps = np.arange(9.0).reshape(3, 3)
    np.savez(tmp_path / "s.npz", R=BETA[0][..., None, None], ap_positions=aps, ue_positions=aps[:2, :2])
    assert load_setups(tmp_path / "s.npz")[0].ap_positions.tolist() == aps[:, :2].tolist()


def test_sionna_and_deepmimo_arrays():
    h = torch.randn(6, 3, 4, 2, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    uplink = torch.einsum("tfmkn->mnktf", h.unflatten(0, (2, 3)))[:, :, :, None]
    downlink = torch.einsum("mnkatf->kamntf", uplink).numpy()
    assert torch.equal(cfbeam.from_sionna_rt(uplink, aps="rx"), h)
    assert torch.equal(cfbeam.from_sionna_rt((downlink.real, downlink.imag), aps="tx"), h)
    assert torch.equal(cfbeam.from_sionna_ofdm(torch.stack([uplink, 2 * uplink]), aps="rx"), torch.cat([h, 2 * h]))
    stations = [torch.einsum("bkn->knb", h[:, m])[:, None].numpy() / 512**0.5 for m in range(3)]
    torch.testing.assert_close(cfbeam.from_deepmimo(stations, subcarriers=512), h)
    with pytest.raises(InputError, match="choose ue_antenna"):
        cfbeam.from_sionna_rt(uplink, aps="tx")
    with pytest.raises(InputError, match="axes"):
        cfbeam.from_sionna_rt(uplink[0], aps="rx")
