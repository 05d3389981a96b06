"""Keeping N copies of a root on the members of a private swarm. `replica.py` gives the theory."""
