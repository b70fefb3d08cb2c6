// Tracers and bundlers.

import fs from 'node:fs'
import { join } from 'node:path'

import { nodeFileTrace } from '@vercel/nft'
import test from 'ava'
import { build } from 'esbuild'

import { ROOT } from '../support/processes.mjs'
import { node, scratchProject } from '../support/programs.mjs'
import { scratchFolder } from '../support/scratch.mjs'

const APP = `try {
  console.log(require('bytekeel').SharedArena.heap().append('abc').size)
} catch (error) {
  console.log(error.code, error.message)
}`

/** A release has each binary in a package of its own. An install from git has it in `generated`. */
function appWith(t, isRelease) {
  const folder = fs.realpathSync(scratchProject(t))
  const generated = join(folder, 'node_modules/bytekeel/generated')
  fs.writeFileSync(join(folder, 'app.js'), APP)
  if (!isRelease) return folder
  for (const binary of fs.readdirSync(generated).filter((name) => name.endsWith('.node'))) {
    const platform = binary.split('.')[1]
    const home = join(folder, 'node_modules', `bytekeel-${platform}`)
    fs.cpSync(join(ROOT, 'npm', platform), home, { recursive: true })
    fs.renameSync(join(generated, binary), join(home, binary))
  }
  fs.rmSync(generated, { recursive: true })
  return folder
}

for (const [origin, isRelease] of Object.entries({ 'a release': true, git: false })) {
  test(`an app that @vercel/nft has traced finds the binary, installed from ${origin}`, async (t) => {
    const [base, output] = [appWith(t, isRelease), scratchFolder(t)]
    const { fileList } = await nodeFileTrace([join(base, 'app.js')], { base, processCwd: base })
    for (const file of fileList) fs.cpSync(join(base, file), join(output, file))
    t.is((await node([join(output, 'app.js')])).stdout, '3\n')
  })

  test(`bundled by mistake from ${origin}, the error says to leave the package external`, async (t) => {
    const folder = appWith(t, isRelease)
    const outfile = join(folder, 'out/app.js')
    const options = {
      entryPoints: [join(folder, 'app.js')],
      outfile,
      bundle: true,
      platform: 'node',
      logLevel: 'error',
    }
    await build(options)
    t.regex((await node([outfile])).stdout, /^ERR_UNSUPPORTED_PLATFORM .*bundled.*Leave the package external/)
    await build({ ...options, external: ['bytekeel'] })
    t.is((await node([outfile])).stdout, '3\n')
  })
}
