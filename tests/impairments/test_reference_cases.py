"""The 13 cases of a literal float64 program; see reference/README.md."""

import json

import pytest
from helpers import REFERENCE, within

from cfbeam.evaluate import load_results, main

CASES = json.loads((REFERENCE / "impairments.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["flags"].replace(" ", ""))
def test_the_command_gives_the_reference(case, tmp_path):
    flags = f"{case['flags']} --schemes c-mmse l-mmse gsli-mmse mr --realizations 20000 --figures none"
    main([*flags.split(), "--setup-file", str(REFERENCE / case["setup"]), "--out", str(tmp_path)])
    found = {f"{series.key.link}_{series.key.scheme}": series for series in load_results(tmp_path).series}
    for name, expected in case["se"].items():
        assert found[name].route == "fast"
        within(found[name].se[0].tolist(), expected, 0.04)
