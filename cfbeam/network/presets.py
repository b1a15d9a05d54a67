"""The named scenarios, each as the attributes in which it differs from `Scenario()`."""

import math
from typing import Any

from cfbeam.network.propagation import ThreeSlope, UncorrelatedShadowing

_BOLTZMANN = 1.380649e-23  # J/K

SCENARIOS: dict[str, dict[str, Any]] = {
    "paper": {"mirrored_scattering": True, "elementwise_shadowing": True},
    "urban-los": {},
    "urban-micro": {
        "aps": 100,
        "pilots": 10,
        "ue_power": 0.1,
        "ap_power": 0.2,
        "height": 10.0,
        "line_of_sight": False,
        "nlos_loss_db": 30.5,
        "nlos_loss_slope_db": 36.7,
        "shadowing_db": 4.0,
        "shadowing_distance": 9.0,
        "shared_shadowing": False,
        "angular_spread": 15.0,
        "elevation": True,
        "clusters": True,
        "downlink_split": "sqrt",
    },
    "three-slope": {
        "aps": 100,
        "antennas": 1,
        "pilots": 20,
        "ue_power": 0.1,
        "ap_power": 0.2,
        "height": 0.0,
        "noise_figure_db": 9.0,
        "noise_density_dbm": 10 * math.log10(290 * _BOLTZMANN) + 30,  # at 290 K
        "link_share": 0.5,
        "spatial_correlation": False,
        "line_of_sight": False,
        "downlink_split": "estimate",
        "path_loss": ThreeSlope(),
        "shadowing": UncorrelatedShadowing(),
        "pilot_assignment": "greedy",
        "gains_only": True,
    },
    "iid": {
        "aps": 1,
        "ues": 4,
        "pilots": 4,
        "ue_power": None,
        "spatial_correlation": False,
        "line_of_sight": False,
        "geometry": False,
    },
}

# The attributes that have no effect without geometry: positions, propagation, the noise, and clusters by gain.
GEOMETRIC = (
    "area",
    "wrap_around",
    "height",
    "noise_figure_db",
    "noise_density_dbm",
    "cells",
    "spatial_correlation",
    "line_of_sight",
    "los_loss_db",
    "los_loss_slope_db",
    "nlos_loss_db",
    "nlos_loss_slope_db",
    "rician_factor_db",
    "rician_factor_slope_db",
    "shadowing_db",
    "shadowing_distance",
    "shared_shadowing",
    "angular_spread",
    "elevation",
    "clusters",
    "mirrored_scattering",
    "elementwise_shadowing",
    "path_loss",
    "shadowing",
)
