"""The impairments in both commands."""

import numpy as np
import pytest
import torch
from helpers import rows

import cfbeam
from cfbeam.evaluate import evaluate
from cfbeam.train import train

SMALL = {"aps": 4, "ues": 3, "antennas": 2, "setups": 2, "realizations": 32, "schemes": ["c-mmse", "l-mmse"]}


class Attenuation(cfbeam.Impairment):
    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = factor

    def forward(self, channels):
        return self.factor * channels.h


class OneSetupAtATime(torch.nn.Module):
    def forward(self, channels):
        blocks, aps, ues, antennas = channels.h.shape
        return channels.h.view(blocks, aps, ues, antennas)


def se_of(results, **wanted):
    return [s.se for s in results.series if all(s.settings.get(name) == value for name, value in wanted.items())]


def test_a_sweep_starts_at_the_ideal_numbers_and_draws_both_designs(tmp_path):
    dense = SMALL | {"channel": "rayleigh", "area": 100, "pilots": 3, "realizations": 1000}
    ideal_network = evaluate(**dense, out=False)
    swept = evaluate(**dense, sweep={"ageing": [1, 0.5]}, design=["aware", "ideal"], out=tmp_path)
    for design in ("aware", "ideal"):
        np.testing.assert_array_equal(se_of(swept, ageing=1, design=design), se_of(ideal_network))
    aware = se_of(swept, ageing=0.5, design="aware")[0]
    ideal = se_of(swept, ageing=0.5, design="ideal")[0]
    assert se_of(ideal_network)[0].mean() > aware.mean() > ideal.mean()
    found = {(row["ageing"], row["design"]) for row in rows(tmp_path / "results.csv")}
    assert found == {(ageing, design) for ageing in ("1.0", "0.5") for design in ("aware", "ideal")}


def test_a_run_grows_by_a_value_and_a_design_and_refuses_another_impairment(tmp_path):
    small = SMALL | {"channel": "rayleigh", "out": tmp_path}
    first = evaluate(**small, adc_bits=2)
    grown = evaluate(**small, sweep={"adc_bits": [2, 4]}, design=["aware", "ideal"])
    np.testing.assert_array_equal(se_of(grown, adc_bits=2, design="aware"), se_of(first))
    with pytest.raises(cfbeam.InputError, match="ageing"):
        evaluate(**small, sweep={"adc_bits": [2, 4]}, design=["aware", "ideal"], ageing=0.9)


def test_a_config_names_them_and_the_spread_picks_its_channel(tmp_path):
    config = tmp_path / "study.yaml"
    config.write_text("los-phase-spread: 20\nap_phase_error: 10\ndesign: ideal\n")
    results = evaluate(config, **SMALL, out=False)
    assert {series.key.channel for series in results.series} == {"rician-fixed"}


def test_closed_forms_give_way_to_monte_carlo():
    results = evaluate(**SMALL | {"schemes": "mr"}, scenario="three-slope", pilots=2, ageing=0.9, out=False)
    assert {series.route for series in results.series} == {"fast"}


def test_a_users_impairment_is_a_slot():
    small = SMALL | {"channel": "rayleigh", "out": False}
    plain = evaluate(**small, plain=True)
    for unchanged in (f"{__name__}:Attenuation", OneSetupAtATime()):
        np.testing.assert_allclose(se_of(evaluate(**small, impairment=unchanged)), se_of(plain), rtol=1e-5)
    lost = evaluate(**small, impairment=Attenuation(1e-6), ageing=0.9)
    assert np.max(se_of(lost)) < 1e-3
    assert any("Attenuation overrides forward" in note for note in lost.notes)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"sweep": {"ageing": [0.9, 1.2]}}, "ageing.*from 0 to 1"),
        ({"adc_bits": 0}, "adc_bits"),
        ({"ap_phase_error": -3}, "ap_phase_error"),
        ({"los_phase_spread": 10, "channel": "rayleigh"}, "los_phase_spread"),
        ({"los_phase_spread": 10, "scenario": "urban-micro"}, "los_phase_spread"),
        ({"design": "ideal"}, "--design ideal is for impairments"),
        ({"ageing": 0.9, "schemes": "mr", "moments": "closed-form"}, "impairment Ageing"),
        ({"ageing": 0.9, "design": "ideal", "bound": "instantaneous"}, "ideal design"),
    ],
)
def test_refusals_name_the_flag(flags, message):
    with pytest.raises(cfbeam.InputError, match=message):
        evaluate(**SMALL | flags, out=False)


def test_the_trainer_learns_under_them(tmp_path):
    small = {"aps": 3, "ues": 2, "antennas": 2, "channel": "rayleigh", "steps": 2, "realizations": 8}
    small |= {"model": "learned-wmmse", "validation_setups": 2, "baselines": "rzf"}
    ideal = train(**small, out=tmp_path / "ideal")
    impaired = train(**small, sweep={"ageing": [0.5, 0.6]}, ap_phase_error=20, out=tmp_path / "impaired")
    assert impaired.baselines["rzf"] < 0.9 * ideal.baselines["rzf"]
    assert impaired.curve[2] != impaired.curve[0]


def test_sweeps_one_at_a_time_give_what_each_gives_alone(tmp_path):
    small = SMALL | {"channel": "rayleigh", "link": "uplink"}
    sweeps = {"ageing": [1, 0.7], "ap_phase_error": [0, 30], "ue_power": [0.1, 0.2]}
    results = evaluate(**small, sweep=sweeps, one_at_a_time=True, figures="main", export_mat=True, out=tmp_path)
    assert len(results.series) == 6 * len(SMALL["schemes"])
    for name, values in sweeps.items():
        alone = evaluate(**small, **{name: values[1]}, out=False)
        np.testing.assert_array_equal(se_of(results, **{name: values[1]}), se_of(alone))
        assert (tmp_path / "figures" / f"uplink_mean_se_vs_{name}.png").exists()
    assert {row["ageing"] for row in rows(tmp_path / "summary.csv")} == {"1.0", "0.7", ""}


def test_an_object_equals_its_flag_resumes_and_is_hashed(tmp_path):
    small = SMALL | {"channel": "rayleigh"}
    flagged = evaluate(**small, ageing=0.8, out=False)
    for _ in range(2):
        given = evaluate(**small, impairment=cfbeam.Ageing(0.8), out=tmp_path)
        np.testing.assert_array_equal(se_of(given), se_of(flagged))
    with pytest.raises(cfbeam.InputError, match="impairment"):
        evaluate(**small, impairment=cfbeam.Ageing(0.7), out=tmp_path)
