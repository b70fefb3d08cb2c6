// What the scripts for other platforms and other Nodes share. All that they fetch stays in target/tools.

import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'

export const ROOT = join(import.meta.dirname, '../..')

export function run(command, args, options) {
  return execFileSync(command, args, { stdio: ['ignore', 2, 2], encoding: 'utf8', ...options })
}

export function outputOf(command, args, options) {
  return run(command, args, { stdio: ['ignore', 'pipe', 2], ...options }).trim()
}

/** The folder of a tool. `fetch` fills it, unless an earlier run has. */
export function toolFolder(name, fetch) {
  const folder = join(ROOT, 'target/tools', name)
  if (existsSync(folder)) return folder
  const unfinished = `${folder}.${process.pid}`
  mkdirSync(unfinished, { recursive: true })
  try {
    fetch(unfinished)
    renameSync(unfinished, folder)
  } finally {
    rmSync(unfinished, { recursive: true, force: true })
  }
  return folder
}

/** The folder of an npm package that needs no other, such as `npm@12`. */
export function npmPackage(spec) {
  return toolFolder(spec.replace(/^@/, '').replaceAll(/[@/]/g, '-'), (cwd) => {
    const tarball = outputOf('npm', ['pack', '--silent', spec], { cwd })
    run('tar', ['-xf', tarball, '--strip-components=1'], { cwd })
    rmSync(join(cwd, tarball))
  })
}

/** The folder that holds this release of `node`, for glibc or macOS. */
export function nodeFolder(version, arch = process.arch) {
  const isAppleSilicon = process.platform === 'darwin' && arch === 'arm64'
  return join(npmPackage(`node-${isAppleSilicon ? 'bin-' : ''}${process.platform}-${arch}@${version}`), 'bin')
}

/** Zig's compiler and linker bring the C library of each platform. */
export function zigFolder() {
  const packages = ['ziglang==0.17.1', 'cargo-zigbuild==0.24.1']
  return toolFolder('zig', (folder) =>
    run('python3', ['-m', 'pip', 'install', '--quiet', `--target=${folder}`, ...packages]),
  )
}
