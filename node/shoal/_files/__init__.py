"""Files and trees: into the store, out of the network, and through archives."""
