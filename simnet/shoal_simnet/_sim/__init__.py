"""The real node's code in one process, on a virtual clock and an in-memory network."""

from shoal_simnet._sim.link import MBIT, Link
from shoal_simnet._sim.simulation import SimNode, Simulation, simulate

__all__ = ["MBIT", "Link", "SimNode", "Simulation", "simulate"]
