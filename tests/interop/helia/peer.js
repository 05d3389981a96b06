// A Helia node with TCP and WebSocket on loopback and Bitswap, and no router, gateway or bootstrapper.
// It prints its addresses, then answers each line of JSON on stdin with one on stdout.
import { createReadStream, createWriteStream } from 'node:fs'
import { mkdir, readdir } from 'node:fs/promises'
import { join, relative } from 'node:path'
import { createInterface } from 'node:readline'
import { pipeline } from 'node:stream/promises'
import { withBitswap } from '@helia/bitswap'
import { withLibp2pLight } from '@helia/libp2p'
import { unixfs } from '@helia/unixfs'
import { identify } from '@libp2p/identify'
import { noise } from '@libp2p/noise'
import { tcp } from '@libp2p/tcp'
import { webSockets } from '@libp2p/websockets'
import { yamux } from '@libp2p/yamux'
import { multiaddr } from '@multiformats/multiaddr'
import { createHeliaLight } from 'helia'
import { CID } from 'multiformats/cid'

const helia = await withBitswap(withLibp2pLight(createHeliaLight(), {
  addresses: { listen: ['/ip4/127.0.0.1/tcp/0', '/ip4/127.0.0.1/tcp/0/ws'] },
  transports: [tcp(), webSockets()],
  connectionEncrypters: [noise()],
  streamMuxers: [yamux()],
  connectionGater: { denyDialMultiaddr: address => !`${address}`.startsWith('/ip4/127.0.0.1/') },
  services: { identify: identify() }
})).start()
const files = unixfs(helia)

async function * candidates (folder) {
  for (const entry of await readdir(folder, { recursive: true, withFileTypes: true })) {
    const source = join(entry.parentPath, entry.name)
    const path = relative(folder, source)
    yield entry.isDirectory() ? { path } : { path, content: contentOf(source) }
  }
}

async function * contentOf (source) {
  yield * createReadStream(source)
}

async function save (cid, path) {
  if ((await files.stat(cid)).type !== 'directory') {
    return pipeline(files.cat(cid), createWriteStream(path))
  }
  await mkdir(path)
  const entries = await Array.fromAsync(files.ls(cid))
  for (let start = 0; start < entries.length; start += 64) {
    const some = entries.slice(start, start + 64)
    await Promise.all(some.map(entry => save(entry.cid, join(path, entry.name))))
  }
}

const commands = {
  async connect (address) {
    await helia.libp2p.dial(multiaddr(address))
  },
  async add (folder, options) {
    const added = files.addAll(candidates(folder), { wrapWithDirectory: true, ...options })
    return `${(await Array.fromAsync(added)).at(-1).cid}`
  },
  get: (cid, path) => save(CID.parse(cid), path)
}

console.log(JSON.stringify({ result: helia.libp2p.getMultiaddrs().map(String) }))
for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...args] = JSON.parse(line)
  try {
    console.log(JSON.stringify({ result: await commands[name](...args) ?? null }))
  } catch (error) {
    console.log(JSON.stringify({ error: error.stack ?? `${error}` }))
  }
}
process.exit()
