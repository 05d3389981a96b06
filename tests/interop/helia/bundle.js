// Writes browser.js, with all that it imports, to stdout as one script for a web page.
import { build } from 'esbuild'

const { outputFiles: [script] } = await build({
  entryPoints: [`${import.meta.dirname}/browser.js`],
  bundle: true,
  format: 'esm',
  platform: 'browser',
  write: false
})
process.stdout.write(script.contents, () => process.exit())
