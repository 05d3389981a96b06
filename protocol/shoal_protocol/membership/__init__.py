"""Who is in a private swarm. docs/wire.md specifies the formats.

records    The signed statements: a machine is admitted, or removed.
roster     A set of records, and who is a member by them.
profiles   What each member says of itself, such as its name.
invites    The secret in an invite, and the pass that a guest gets for it.
messages   What two nodes say to admit each other, and to merge their rosters.
"""
