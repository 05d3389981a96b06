"""Local clusters, a virtual-time simulator and benchmarks for Shoal."""

from shoal_simnet._real import Cluster, ClusterError, KuboProcess, ShoalProcess

__all__ = ["Cluster", "ClusterError", "KuboProcess", "ShoalProcess"]
