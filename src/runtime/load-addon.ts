// Finds the native binary: a local build first, then the package for this platform.

import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'

import type * as Addon from '../../generated/binding'
import { BytekeelError } from './errors'
import { isBundled, readVersion } from './package-info'

// oxlint-disable-next-line no-underscore-dangle -- the name is webpack's
declare const __webpack_require__: unknown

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
  const localBuild = join(__dirname, '..', '..', '..', 'generated', `bytekeel.${platform}.node`)
  if (existsSync(localBuild)) return localBuild
  // The versions must match, since the calls between this layer and the binary change from one to the next.
  const load = createRequire(__filename)
  const { version } = load(`bytekeel-${platform}/package.json`) as { version: string }
  if (version !== readVersion()) throw new Error(`it is of version ${version}`)
  return load.resolve(`bytekeel-${platform}`)
}

/** Never called. Tracers such as @vercel/nft read it, since they follow only names that are spelt out. */
export function namesForTracers(): string[] {
  // webpack drops this branch, and would otherwise fail on the binary.
  if (typeof __webpack_require__ === 'undefined') {
    return [
      require.resolve('bytekeel-darwin-arm64'),
      require.resolve('bytekeel-darwin-x64'),
      require.resolve('bytekeel-linux-arm64-gnu'),
      require.resolve('bytekeel-linux-arm64-musl'),
      require.resolve('bytekeel-linux-x64-gnu'),
      require.resolve('bytekeel-linux-x64-musl'),
    ]
  }
  return []
}

function explain({ code, message }: NodeJS.ErrnoException): string {
  const platform = platformName()
  if (!PLATFORMS.includes(platform)) {
    return `bytekeel has no binary for ${platform}. It runs on Linux and macOS, on x64 and arm64; on Windows, use WSL 2 or a Linux container.`
  }
  if (code === 'ERR_DLOPEN_DISABLED') {
    return 'bytekeel is a native addon, and addons are disabled in this process. Under --permission, add --allow-addons.'
  }
  if (isBundled()) {
    return (
      'bytekeel has been bundled, and so cannot find its binary. Leave the package external: by --external:bytekeel ' +
      'in esbuild, externals in webpack, or serverExternalPackages in Next.js.'
    )
  }
  if (code === 'ERR_ACCESS_DENIED') {
    return `Node's permission model blocks bytekeel's binary. Give --allow-fs-read for the package bytekeel-${platform} too.`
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
  const mayHaveMusl = process.permission?.has('fs.read', muslLoader) === false || existsSync(muslLoader)
  return mayHaveMusl && !runsOnGlibc() ? `${system}-musl` : `${system}-gnu`
}

function runsOnGlibc(): boolean {
  const report = process.report.getReport() as { header?: { glibcVersionRuntime?: string } }
  return report.header?.glibcVersionRuntime !== undefined
}
