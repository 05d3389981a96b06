"""Asking the router to forward a TCP port to this node.

mapper            Follows the machine's network, and gives the host the external address.
forwarding        Keeps one mapping on one router: picks a protocol, renews and retries.
status            What the user is told.
client            What the three protocols have in common.
pcp, nat_pmp      The clients of those protocols.
upnp              The client of UPnP-IGD: which port to ask for, and whose mapping is whose.
upnp_service      UPnP's XML descriptions and calls.
upnp_http         HTTP that reaches only the router.
datagrams         UDP that hears only the router.
"""
