"""Getting blocks from the store or from peers, and serving them."""
