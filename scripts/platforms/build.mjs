// Builds the addon for these platforms, or for all six, into target/binaries. It needs rustup, and Python with pip.
// Usage: node scripts/platforms/build.mjs [PLATFORM...]

import assert from 'node:assert/strict'
import { copyFileSync, mkdirSync, readFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'

import { ROOT, run, zigFolder } from './tools.mjs'

const GLIBC_FLOOR = 17
const TARGETS = {
  'linux-x64-gnu': 'x86_64-unknown-linux-gnu',
  'linux-arm64-gnu': 'aarch64-unknown-linux-gnu',
  'linux-x64-musl': 'x86_64-unknown-linux-musl',
  'linux-arm64-musl': 'aarch64-unknown-linux-musl',
  'darwin-x64': 'x86_64-apple-darwin',
  'darwin-arm64': 'aarch64-apple-darwin',
}

const platforms = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(TARGETS)
if (!platforms.every((platform) => Object.hasOwn(TARGETS, platform))) {
  console.error(`The platforms are ${Object.keys(TARGETS).join(', ')}.`)
  process.exit(2)
}

const zig = zigFolder()
// Apart from the usual build, whose flags differ.
const [work, output] = ['target/cross', 'target/binaries'].map((folder) => join(ROOT, folder))
const env = {
  ...process.env,
  PATH: [join(zig, 'bin'), join(zig, 'ziglang'), process.env.PATH].join(delimiter),
  CARGO_TARGET_DIR: work,
}
mkdirSync(output, { recursive: true })

for (const platform of platforms) {
  const [target, hasGlibc] = [TARGETS[platform], platform.endsWith('-gnu')]
  run('rustup', ['target', 'add', target], { cwd: ROOT })
  const args = [
    '--release',
    '--locked',
    '-p',
    'bytekeel-binding',
    '--target',
    hasGlibc ? `${target}.2.${GLIBC_FLOOR}` : target,
  ]
  run('cargo-zigbuild', ['zigbuild', ...args], { cwd: ROOT, env })
  const library = join(
    work,
    target,
    'release',
    `libbytekeel_binding.${platform.startsWith('darwin') ? 'dylib' : 'so'}`,
  )
  if (hasGlibc) checkGlibcFloor(library)
  const binary = join(output, `bytekeel.${platform}.node`)
  copyFileSync(library, binary)
  console.log(binary)
}

function checkGlibcFloor(library) {
  const needed = Array.from(readFileSync(library, 'latin1').matchAll(/\0GLIBC_2\.(\d+)/g), ([, minor]) =>
    Number(minor),
  )
  assert.ok(
    needed.length > 0 && Math.max(...needed) <= GLIBC_FLOOR,
    `${library} needs glibc 2.${Math.max(...needed)}`,
  )
}
