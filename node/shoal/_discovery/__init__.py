"""How nodes find each other without the DHT: DNS, mDNS, AutoNAT and invites."""
