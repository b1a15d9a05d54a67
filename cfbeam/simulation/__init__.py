"""From a setup to SE: `Simulation`, the routes that it chooses among, and the bounds."""

from cfbeam.simulation.outcome import Outcome
from cfbeam.simulation.simulation import Simulation

__all__ = ["Outcome", "Simulation"]
