"""`Setup` as a dataclass, and its covariances that are built on first use."""

import copy
import dataclasses
import pickle

import pytest
import torch

from cfbeam import Setup, Uncorrelated


@pytest.fixture
def setup():
    R = Uncorrelated(torch.arange(1.0, 7.0).view(3, 2), antennas=2)
    return Setup(R, R.no_los(), torch.tensor([0, 1]), torch.ones(2), tau_p=2)


def test_it_is_a_frozen_dataclass(setup):
    required = [field.name for field in dataclasses.fields(setup) if field.default is dataclasses.MISSING]
    assert required == ["R", "los", "pilots", "power"]
    longer = dataclasses.replace(setup, tau_c=50)
    assert longer.tau_c == 50
    assert torch.equal(longer.R, setup.R)
    for name in ("R", "power", "anything"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(setup, name, None)


def test_a_subclass_can_add_a_field(setup):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Named(Setup):
        name: str

    named = Named(Uncorrelated(setup.gain, 2), setup.los, setup.pilots, setup.power, tau_p=2, name="roof")
    assert torch.equal(named.R, setup.R)
    assert named.double().name == "roof"


@pytest.mark.parametrize("duplicate", [copy.deepcopy, Setup.double, lambda setup: pickle.loads(pickle.dumps(setup))])
def test_uncorrelated_covariances_stay_compact(setup, duplicate):
    other = duplicate(setup)
    assert other.uncorrelated.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert other.R[2, 1].tolist() == [[6, 0], [0, 6]]


def test_matrices_that_were_changed_in_place_count(setup):
    setup.R.mul_(2)
    assert setup.uncorrelated is None
    assert setup.gain.tolist() == [[2, 4], [6, 8], [10, 12]]


def test_a_pickle_from_before_the_optional_fields_has_their_defaults(setup):
    for name in ("fixed_prelog", "soft_pilots", "soft_serving"):
        del vars(setup)[name]
    opened = pickle.loads(pickle.dumps(setup))
    assert opened.replace(tau_c=4).prelog == 0.5
