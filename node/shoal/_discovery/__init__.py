"""How a node finds its first peers without the DHT.

bootstrap  Keeps connections to the peers that the user named.
mdns       Finds peers on the local network.
invite     Packs a private swarm's key and a member's addresses into one word.
"""
