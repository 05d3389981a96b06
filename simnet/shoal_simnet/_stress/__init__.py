"""Long and crowded runs on real processes."""
