"""Honest mistakes in a user's module, which must not pass in silence."""

import pytest
from helpers import random_setup

import cfbeam


class Centralized(cfbeam.LocalMMSE):
    def forward(self, csi):
        return cfbeam.CentralizedMMSE()(csi)


def test_a_subclass_that_is_no_longer_local_is_told_so():
    with pytest.warns(cfbeam.AssumptionWarning, match="declare local = False"):
        outcome = cfbeam.Simulation(cfbeam.RayleighChannel(), blocks=16)(random_setup(), Centralized())
    assert outcome.route == "plain"
