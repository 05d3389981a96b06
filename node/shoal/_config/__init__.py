"""Where a node's repo is, and how its settings are chosen.

- `location`: finds the repo.
- `load`: merges flags, variables and config.toml into settings, and keeps the HTTP tokens.
- `values`: parses and shows the value of one setting.
- `private_swarm`: the key and the peers of a private swarm.
- `spelling`: "Did you mean" suggestions.
"""
