"""How a node finds its first peers and relays without the DHT.

bootstrap     Keeps connections to the peers that the user named.
mdns          Finds peers on the local network.
invite        A private swarm's key and a member's addresses, in one word.
relay_string  A relay's secret and its addresses, in one word.
secret_word   The form of those two words.
"""
