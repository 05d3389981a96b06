"""Names that can be pointed at new content: IPNS and DNSLink.

- `name_system`: resolves names and caches records. The rest of the node uses this module.
- `publisher`: publishes this node's records, and republishes them before they expire.
- `keychain`: the keys that sign the records.
"""
