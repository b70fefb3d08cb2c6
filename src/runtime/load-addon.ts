// Finds the native binary: a local build first, then the package for this platform.

import { existsSync } from 'node:fs'
import { join } from 'node:path'

import type * as Addon from '../../generated/binding'
import { BytekeelError } from './errors'
import { PACKAGE_FOLDER, readVersion } from './package-info'

const PLATFORMS = [
  'darwin-arm64',
  'darwin-x64',
  'linux-arm64-gnu',
  'linux-arm64-musl',
  'linux-x64-gnu',
  'linux-x64-musl',
]

export function loadAddon(): typeof Addon {
  try {
    // Not `require`, which caches: if a test runner or reloader runs this package twice, each copy needs its own addon.
    const addon = { exports: {} }
    process.dlopen(addon, findBinary())
    return addon.exports as typeof Addon
  } catch (cause) {
    throw new BytekeelError('ERR_UNSUPPORTED_PLATFORM', explain(cause as NodeJS.ErrnoException), { cause })
  }
}

export function findBinary(): string {
  const platform = platformName()
  const localBuild = join(PACKAGE_FOLDER, 'generated', `bytekeel.${platform}.node`)
  if (existsSync(localBuild)) return localBuild
  // The versions must match, since the calls between this layer and the binary change from one to the next.
  const { version } = require(`bytekeel-${platform}/package.json`) as { version: string }
  if (version !== readVersion()) throw new Error(`it is of version ${version}`)
  return require.resolve(`bytekeel-${platform}`)
}

function explain({ code, message }: NodeJS.ErrnoException): string {
  const platform = platformName()
  if (!PLATFORMS.includes(platform)) {
    return `bytekeel has no binary for ${platform}. It runs on Linux and macOS, on x64 and arm64; on Windows, use WSL 2 or a Linux container.`
  }
  return (
    `bytekeel cannot load its binary for ${platform}: ${code === 'MODULE_NOT_FOUND' ? 'it is missing' : message}. ` +
    `Install the package bytekeel-${platform}@${readVersion()}, which is left out by --omit=optional and by a ` +
    'node_modules from another platform; or, in a checkout, run "npm run build".'
  )
}

function platformName(): string {
  const system = `${process.platform}-${process.arch}`
  if (process.platform !== 'linux') return system
  const muslLoader = `/lib/ld-musl-${process.arch === 'x64' ? 'x86_64' : 'aarch64'}.so.1`
  // The process report is slow. So it is read only if musl is installed, to spot a glibc system that has musl too.
  return existsSync(muslLoader) && !runsOnGlibc() ? `${system}-musl` : `${system}-gnu`
}

function runsOnGlibc(): boolean {
  const report = process.report.getReport() as { header?: { glibcVersionRuntime?: string } }
  return report.header?.glibcVersionRuntime !== undefined
}
