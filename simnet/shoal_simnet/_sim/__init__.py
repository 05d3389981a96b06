"""The real node's code in one process, on a virtual clock and an in-memory network."""

from shoal_simnet._sim.link import MBIT, Connectivity
from shoal_simnet._sim.simulation import SimNode, Simulation, simulate

__all__ = ["MBIT", "Connectivity", "SimNode", "Simulation", "simulate"]
