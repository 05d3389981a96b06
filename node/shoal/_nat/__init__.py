"""Being reachable from behind a router.

autonat       Asks peers to dial us back, and dials back for them.
"""
