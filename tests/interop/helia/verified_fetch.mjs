// Usage: node verified_fetch.mjs GATEWAY URL. Writes the verified body to stdout.
// This Helia has no libp2p and no router: the one gateway is all that it can reach.
import { withHTTP } from '@helia/http'
import { createVerifiedFetch } from '@helia/verified-fetch'
import { createHeliaLight } from 'helia'

const [gateway, url] = process.argv.slice(2)
const helia = await withHTTP(createHeliaLight(), {
  delegatedRouters: [],
  recursiveGateways: [gateway],
  allowInsecure: true,
  allowLocal: true
}).start()

const response = await (await createVerifiedFetch(helia))(url)
const body = Buffer.from(await response.arrayBuffer())
if (!response.ok) {
  throw new Error(`status ${response.status}: ${body}`)
}
process.stdout.write(body)
await helia.stop()
