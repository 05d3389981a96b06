"""The Kademlia DHT: finding peers, providers and values, and serving them to others.

routing                       The entry point. It spans the LAN DHT and the public one.
searches, search_report       Searches on all DHTs at once, and the record of who answered.
dht_node                      The parts below for one DHT, and the saving of their state.
dht_client, server            Sending requests and running lookups; answering requests.
table_members, table_refresh  Who is in the routing table; keeping it full of live peers.
provided_keys                 Which keys this node announces.
reprovider, placement         When provider records are sent, and to which peers.
"""
