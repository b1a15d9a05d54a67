"""Results without a folder, and as text, HTML, a data frame and a figure."""

import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from helpers import rows

import cfbeam
from cfbeam.evaluate import evaluate, load_results

NAME = "=<b>$x^$ & co"
SMALL = {"aps": [4, 5], "ues": 3, "antennas": 2, "setups": 2, "realizations": 8, "channel": "rayleigh"}


def options():
    return SMALL | {"schemes": ["l-mmse", {NAME: cfbeam.MaximumRatio()}]}


@pytest.fixture(scope="module")
def results():
    return evaluate(**options(), out=False)


def test_out_false_writes_nothing_and_prints_the_table(run, tmp_path, capsys):
    results = run(**options(), out=False, verbose=True)
    assert results.folder is None
    assert not list(tmp_path.iterdir())
    assert capsys.readouterr().out.strip() == str(results) == repr(results)
    assert f"{results.series[0].mean.value:.2f}"[:-1] in str(results)
    assert "array" not in str(results)
    with pytest.raises(cfbeam.InputError, match="writes nothing"):
        run(**options(), out=False, export_mat=True)


def test_the_html_table_keeps_names_as_text(results):
    page = ElementTree.fromstring(results._repr_html_())
    cells = [[cell.text for cell in row] for row in page.find("table").find("tbody")]
    assert [row[:3] for row in cells] == [[x.key.link, "rayleigh", x.label] for x in results.select(aps=4)]
    assert cells[1][2] == NAME


def test_the_data_frames_are_the_csv_files_with_names_and_numbers_as_they_are(run, results):
    run(**options(), out="run")
    summary = results.to_dataframe()
    assert list(summary) == list(rows("run/summary.csv")[0])
    assert list(summary["scheme"][:2]) == ["l-mmse", NAME]
    np.testing.assert_allclose(summary["mean_se"], [series.se.mean() for series in results.series], rtol=1e-12)
    np.testing.assert_array_equal(
        results.to_dataframe(per_ue=True)["se"], [float(row["se"]) for row in rows("run/results.csv")]
    )


def test_a_missing_pandas_is_named(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        results.to_dataframe()


def test_a_plot_shows_the_means_and_leaves_matplotlib_as_it_was(results):
    settings = matplotlib_settings()
    figure = results.plot()
    means = [series.mean.value for series in results.select(link="uplink", scheme=NAME)]
    np.testing.assert_allclose(figure.axes[0].lines[1].get_ydata(), means)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert matplotlib_settings() == settings
    with pytest.raises(cfbeam.InputError, match="choose from .*downlink_cdf_aps5"):
        results.plot("cdf")


def matplotlib_settings():
    return dict(matplotlib.rcParams.copy())


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"scheme": "l-mmse", "link": "uplink"}, r"they differ in aps \(4, 5\)$"),
        ({"aps": 4, "link": "up"}, r"this run has link \('uplink', 'downlink'\)$"),
    ],
)
def test_one_says_what_to_choose_from(results, where, message):
    with pytest.raises(cfbeam.InputError, match=message):
        results.one(**where)


def test_a_figure_keeps_the_callers_names_and_hatches_variants(run, capsys):
    given = {
        "aps": 4,
        "channel": [{"indoor": cfbeam.RayleighChannel()}, cfbeam.RayleighChannel()],
        "schemes": ["mr", {"l-mmse": cfbeam.MaximumRatio()}],
        "uplink_power": ["full", "fractional"],
    }
    run(**SMALL | given, link="uplink", figures="none", out="run", verbose=True)
    assert "Tables are in" in capsys.readouterr().out
    figure = load_results("run").plot()
    assert [panel.get_title() for panel in figure.axes] == ["indoor", "Rayleigh"]
    assert {text.get_text().split(",")[0] for text in figure.legends[0].get_texts()} == {"MR", "l-mmse"}
    assert len({(bar.get_facecolor(), bar.get_hatch()) for bar in figure.axes[0].patches}) == 4
