"""Bitswap 1.2.0: its messages, and the decisions of both sides."""
