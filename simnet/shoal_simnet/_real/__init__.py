"""Real Shoal and Kubo processes, on loopback or in network namespaces."""

from shoal_simnet._real.cluster import Cluster
from shoal_simnet._real.kubo import KuboProcess, swarm_key_file
from shoal_simnet._real.netns import NetnsCluster, NetnsLan
from shoal_simnet._real.process import ClusterError, Command, Daemon, Process, resource_usage
from shoal_simnet._real.shoal import ShoalProcess

__all__ = [
    "Cluster", "ClusterError", "Command", "Daemon", "KuboProcess", "NetnsCluster", "NetnsLan",
    "Process", "ShoalProcess", "resource_usage", "swarm_key_file",
]  # fmt: skip
