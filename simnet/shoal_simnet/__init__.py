"""Local clusters, a virtual-time simulator and benchmarks for Shoal."""

from shoal_simnet._real.cluster import Cluster
from shoal_simnet._real.kubo import KuboProcess
from shoal_simnet._real.process import ClusterError
from shoal_simnet._real.shoal import ShoalProcess

__all__ = ["Cluster", "ClusterError", "KuboProcess", "ShoalProcess"]
