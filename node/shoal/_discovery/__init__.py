"""How a node finds its first peers without the DHT, and learns whether peers can dial it.

bootstrap  Keeps connections to the peers that the user named.
mdns       Finds peers on the local network.
invite     Packs a private swarm's key and a member's addresses into one word.
autonat    Asks peers to dial us back, and dials back for them.
"""
