"""What every part of a node runs on: clock, randomness, tasks and memory."""
