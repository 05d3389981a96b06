"""Finding peers, providers and values through the DHT, and serving it to others."""
