"""The commands. Each reads its arguments, runs an operation and presents the result."""
