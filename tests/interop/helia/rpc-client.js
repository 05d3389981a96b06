// Adds a tree with kubo-rpc-client, pins it, and saves it again: API-URL SOURCE DESTINATION
import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { create, globSource } from 'kubo-rpc-client'

const [url, source, destination] = process.argv.slice(2)
const ipfs = create({ url })

async function save (cid, folder) {
  await mkdir(folder)
  for await (const entry of ipfs.ls(cid)) {
    const path = join(folder, entry.name)
    await (entry.type === 'dir' ? save(entry.cid, path) : writeFile(path, ipfs.cat(entry.cid)))
  }
}

const pins = async () => (await Array.fromAsync(ipfs.pin.ls({ type: 'recursive' }))).map(pin => `${pin.cid}`)

const options = { wrapWithDirectory: true, pin: false }
const added = await Array.fromAsync(ipfs.addAll(globSource(source, '**/*'), options))
const root = added.at(-1).cid
const wasPinned = (await pins()).includes(`${root}`)
await ipfs.pin.add(root)
await Array.fromAsync(ipfs.repo.gc())
await save(root, destination)

const document = await ipfs.dag.put({ tree: root, count: added.length })
console.log(JSON.stringify({
  added: added.map(({ path, cid, size }) => [path, `${cid}`, size]).sort(),
  root: `${root}`,
  pinned: [wasPinned, (await pins()).includes(`${root}`)],
  document: [`${document}`, (await ipfs.dag.get(document, { path: '/count' })).value],
  failure: await ipfs.pin.rm(document).catch(error => error.message)
}))
