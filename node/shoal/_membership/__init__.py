"""Who is in this node's private swarm. docs/security.md has the model, and its limits.

membership   The entry point: joining, adding and removing, and calling on every member.
store        The roster and the profiles that this node holds, and which changes it takes.
saved        What of that, and of its invites, the node remembers over a restart.
admission    What a new connection must pass: the gate's screen.
invitations  Making invites, redeeming them, and guests' passes.
refusals     What to tell the user when this node is refused.
gossip       Keeps the roster equal to those of the connected peers.
transfer     Sends a peer the records that it lacks, for admission and gossip alike.
names        Members' names, and finding a member by one.
"""
