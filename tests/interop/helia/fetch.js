// Usage: fetch.js GATEWAY URL. Writes what @helia/verified-fetch gets from that gateway alone.
import { withHTTP } from '@helia/http'
import { createVerifiedFetch } from '@helia/verified-fetch'
import { createHeliaLight } from 'helia'

const [gateway, url] = process.argv.slice(2)
const helia = await withHTTP(createHeliaLight(), {
  delegatedRouters: [gateway], // With no router at all, Helia searches for ever.
  recursiveGateways: [gateway],
  allowInsecure: true,
  allowLocal: true
}).start()
const response = await (await createVerifiedFetch(helia))(url)
const body = Buffer.from(await response.arrayBuffer())
if (!response.ok) {
  console.error(`${response.status} ${response.statusText} ${body}`)
  process.exit(1)
}
process.stdout.write(body, () => process.exit())
