"""Being reachable from behind a router.

traversal         The entry point. It builds the parts below, and describes their state to users.
autonat           Asks peers to dial us back, and dials back for them.
reservations      Chooses relays, and keeps a reservation on each.
hole_punch        Replaces a relayed connection with a direct one.
port_mapping/     Asks the router to forward our port.
standalone_relay  `shoal relay`: a relay with no store and no swarm key.
"""
