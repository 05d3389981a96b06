"""Getting blocks from the store or from peers, and serving them to peers.

session, session_state  The entry point: one operation's access to blocks.
fetch                   Gets many blocks at once, within a share of memory.
source_search           Looks for peers that hold a session's content.
provider_dialer         Dials the providers that were found.
exchange                Drives the Bitswap client, and reads all incoming messages.
server                  Answers peers' wants.
peer_link               Sends messages to one peer.
http_sources            Chooses among the HTTP providers that were found.
gateways                Makes HTTP gateways and providers look like Bitswap peers.
backoff                 The peers that broke the rules, and are not asked for a while.
"""
