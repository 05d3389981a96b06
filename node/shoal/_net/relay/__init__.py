"""Circuit relay v2: connections that pass through a third peer. It cannot read them.

transport  Dials through relays, accepts calls through them, and asks them for reservations.
carriers   The connections to relays, which carry the circuits.
lobby      Connections between a member that relays and a machine that has only an invite so far.
circuit    One end of a circuit, as a byte stream for the usual handshake.
refusals   What to tell the user when a relay says no.
server     Relaying for others: who may reserve and connect, and the limits.
forwarder  Moves the bytes of a relay's circuits, with backpressure.
"""
