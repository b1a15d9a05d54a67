"""The notebook in the docs."""

import json

from helpers import ROOT


def test_the_notebook_runs_and_its_claims_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = json.loads((ROOT / "docs" / "comparison.ipynb").read_text(encoding="utf-8"))
    namespace = {"__name__": "__main__"}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)

    results = namespace["results"]
    for aps in (8, 16):
        full = results.one(aps=aps, scheme="mr", uplink_power="full")
        mine = results.one(aps=aps, scheme="mr", uplink_power="inversion")
        assert mine.worst.value > full.worst.value
        assert mine.mean.value < full.mean.value
    assert not list(tmp_path.iterdir())
