"""The swarm's catalogue: files listed by name, with no tracker.

- `catalogue`: publishing, unpublishing and listing. Start here: it explains how the parts fit.
- `store`: the entries that this node keeps.
- `client`: sends requests to peers.
- `gossip`: answers peers, and passes entries on.
- `listing`: merges the answers of many peers into one list.
- `names`: finds the newest version of one name.
- `subscriptions`: is told of new versions.
"""
