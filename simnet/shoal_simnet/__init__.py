"""Local clusters, a virtual-time simulator and benchmarks for Shoal."""
