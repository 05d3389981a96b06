"""The swarm's catalogue: files listed by name, with no tracker."""
