"""Fast, differentiable beamforming baselines for cell-free massive MIMO."""

from cfbeam.channels import Channel, Channels, RayleighChannel, RicianChannel, SampledChannel
from cfbeam.combiners.base import Combiner
from cfbeam.combiners.centralized import CentralizedMMSE, PartialMMSE, PartialRZF
from cfbeam.combiners.cost import Cost, cost
from cfbeam.combiners.gsli import GSLIMMSE
from cfbeam.combiners.local import LocalMMSE, LocalPartialMMSE, LocalRZF, MaximumRatio
from cfbeam.combiners.locality import check_locality
from cfbeam.combiners.obe import DistributedOBE
from cfbeam.combiners.team import FixedAlphaMMSE, TeamForm, TeamMMSE
from cfbeam.errors import InputError, PrecisionWarning, UnservedWarning
from cfbeam.estimators.linear import (
    Estimator,
    LeastSquaresEstimator,
    MMSEEstimator,
    PerfectEstimator,
    PhaseUnawareEstimator,
)
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.io.conversions import from_deepmimo, from_sionna_ofdm, from_sionna_rt
from cfbeam.io.export import save_setups
from cfbeam.io.positions import load_positions
from cfbeam.io.setups import load_setups
from cfbeam.io.site import Site, load_site
from cfbeam.learning.checkpoint import load_model, save_model
from cfbeam.learning.combiner import LearnedCombiner
from cfbeam.learning.power import LearnedPower
from cfbeam.network.assignment import assign_pilots, form_clusters
from cfbeam.network.scenario import Layout, Scenario
from cfbeam.network.setup import Setup
from cfbeam.power.downlink import DualityPower, PowerSplit
from cfbeam.power.downlink_search import MaxMinDownlink, SumSEDownlink
from cfbeam.power.uplink import FractionalPower, MaxMinPower, SumSEPower, UplinkPower
from cfbeam.simulation import Outcome, Simulation
from cfbeam.spectral_efficiency import DownlinkSE, InstantaneousSE, UplinkSE

__version__ = "0.1.0"

__all__ = [
    "GSLIMMSE",
    "CentralizedMMSE",
    "Channel",
    "Channels",
    "Combiner",
    "Cost",
    "DistributedOBE",
    "DownlinkSE",
    "DualityPower",
    "Estimate",
    "Estimator",
    "FixedAlphaMMSE",
    "FractionalPower",
    "InputError",
    "InstantaneousSE",
    "Layout",
    "LearnedCombiner",
    "LearnedPower",
    "LeastSquaresEstimator",
    "LocalMMSE",
    "LocalPartialMMSE",
    "LocalRZF",
    "MMSEEstimator",
    "MaxMinDownlink",
    "MaxMinPower",
    "MaximumRatio",
    "Outcome",
    "PartialMMSE",
    "PartialRZF",
    "PerfectEstimator",
    "PhaseUnawareEstimator",
    "PowerSplit",
    "PrecisionWarning",
    "RayleighChannel",
    "RicianChannel",
    "SampledChannel",
    "Scenario",
    "Setup",
    "Simulation",
    "Site",
    "Statistics",
    "SumSEDownlink",
    "SumSEPower",
    "TeamForm",
    "TeamMMSE",
    "UnservedWarning",
    "UplinkPower",
    "UplinkSE",
    "assign_pilots",
    "check_locality",
    "cost",
    "form_clusters",
    "from_deepmimo",
    "from_sionna_ofdm",
    "from_sionna_rt",
    "load_model",
    "load_positions",
    "load_setups",
    "load_site",
    "save_model",
    "save_setups",
]
