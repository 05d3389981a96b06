"""Keeps N copies of content on the members of a private swarm that offer space.

The decisions are in `shoal_protocol.replication`, whose `replica.py` gives the theory. This folder
carries them out:

- `replication`, `reporter`: what the operations call.
- `service`: starts and stops the rest.
- `wishing`, `own_offer`: what this machine asks for, and what it gives.
- `driver`: runs the replica, and saves it.
- `links`: a stream to each holder.
- `copier`, `stored_dag`: fetching, reading and unpinning copies.
- `waiting`: `--wait`, and retiring a machine.
- `reports`, `explain`: what users are told.
"""
