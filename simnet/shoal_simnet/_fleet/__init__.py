"""Many machines that keep copies, for runs too long to simulate whole nodes.

Each machine runs the node's own `Replica`, which makes every decision about copies. What lies below
it is a model: a link delivers messages in order, a copy is an entry on a disk, and a transfer takes
time. `audit.py` keeps the true account, which no replica can see.
"""
