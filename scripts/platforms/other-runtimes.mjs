// Runs the docs' examples on Bun and on Deno, from their npm packages. Usage: node scripts/platforms/other-runtimes.mjs

import { join } from 'node:path'

import { npmPackage, ROOT, run } from './tools.mjs'

const { platform, arch } = process
const RUNTIMES = [
  [
    join(npmPackage(`@oven/bun-${platform}-${arch === 'arm64' ? 'aarch64' : arch}@1.5.0`), 'bin/bun'),
    '--no-install',
  ],
  [
    join(npmPackage(`@deno/${platform}-${arch}${platform === 'linux' ? '-glibc' : ''}@2.9.6`), 'deno'),
    'run',
    '-A',
  ],
]

for (const words of RUNTIMES) {
  const env = {
    ...process.env,
    DOCS_RUNTIME: JSON.stringify(words),
    DENO_NO_UPDATE_CHECK: '1',
    DO_NOT_TRACK: '1',
  }
  run('node_modules/.bin/ava', ['__test__/docs.test.mjs', '--match=the code in *'], { cwd: ROOT, env })
}
