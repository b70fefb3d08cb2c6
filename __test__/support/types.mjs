// Compiles a program against the package's declarations.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'

import { ROOT } from './processes.mjs'
import { node, scratchProject } from './programs.mjs'

const FLAGS = '--strict --noEmit --skipLibCheck --module node16 --target es2022 --types node --typeRoots'

/** A line that ends in `// wrong` must be refused. */
export function testTypes(source, ...packages) {
  test('the lines that are marked do not compile, and all the others do', async (t) => {
    const cwd = scratchProject(t, ...packages)
    fs.writeFileSync(join(cwd, 'a.mts'), source)
    const tsc = join(ROOT, 'node_modules/typescript/bin/tsc')
    const { stdout } = await node([tsc, ...FLAGS.split(' '), join(ROOT, 'node_modules/@types'), 'a.mts'], {
      cwd,
    })
    const lines = source.split('\n')
    const refused = new Set(
      Array.from(stdout.matchAll(/^a\.mts\((\d+)/gm), ([, number]) => lines[number - 1]),
    )
    t.deepEqual(
      [...refused],
      lines.filter((line) => line.endsWith('// wrong')),
      stdout,
    )
  })
}
