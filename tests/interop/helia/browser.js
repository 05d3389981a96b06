// Helia for a web page, with WebSocket and Bitswap, and no router, gateway or bootstrapper.
import { withBitswap } from '@helia/bitswap'
import { withLibp2pLight } from '@helia/libp2p'
import { unixfs } from '@helia/unixfs'
import { identify } from '@libp2p/identify'
import { noise } from '@libp2p/noise'
import { webSockets } from '@libp2p/websockets'
import { yamux } from '@libp2p/yamux'
import { multiaddr } from '@multiformats/multiaddr'
import { createHeliaLight } from 'helia'
import { CID } from 'multiformats/cid'

// Fetches a file from the peer at `address`, and returns the SHA-256 of its bytes in hex.
globalThis.fetchDigest = async (address, cid) => {
  const helia = await withBitswap(withLibp2pLight(createHeliaLight(), {
    transports: [webSockets()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    // In a browser, the default gater refuses loopback and plain /ws.
    connectionGater: { denyDialMultiaddr: address => !`${address}`.startsWith('/ip4/127.0.0.1/') },
    services: { identify: identify() }
  })).start()
  await helia.libp2p.dial(multiaddr(address))
  const file = new Blob(await Array.fromAsync(unixfs(helia).cat(CID.parse(cid))))
  const digest = await crypto.subtle.digest('SHA-256', await file.arrayBuffer())
  return Array.from(new Uint8Array(digest), byte => byte.toString(16).padStart(2, '0')).join('')
}
