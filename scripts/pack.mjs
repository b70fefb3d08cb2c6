// Packs the tarballs of a release: one for each binary in generated/, and the main one, which has none.
// Usage: node scripts/pack.mjs FOLDER

import { execFileSync } from 'node:child_process'
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join, resolve } from 'node:path'

export const ROOT = join(import.meta.dirname, '..')

/** Each package's manifest, and its tarball where there is one. The main package is the last. */
export function pack(destination) {
  mkdirSync(destination, { recursive: true })
  const {
    scripts: _scripts,
    devDependencies: _tools,
    workspaces: _workspaces,
    ava: _ava,
    prettier: _prettier,
    ...main
  } = manifestIn(ROOT)
  // npm ties a package's provenance to this field.
  const origin = process.env.GITHUB_REPOSITORY && { repository: `github:${process.env.GITHUB_REPOSITORY}` }
  const platforms = readdirSync(join(ROOT, 'npm')).map((platform) => {
    const manifest = { ...manifestIn(join(ROOT, 'npm', platform)), version: main.version, ...origin }
    const parts = [`generated/${manifest.main}`, `npm/${platform}/README.md`, 'LICENSE']
    return {
      manifest,
      tarball: existsSync(join(ROOT, parts[0])) ? packParts(manifest, parts, destination) : undefined,
    }
  })
  // Not in the committed manifest, where a version that is not yet published would break `npm ci`.
  const optionalDependencies = Object.fromEntries(
    platforms.map(({ manifest }) => [manifest.name, main.version]),
  )
  const manifest = { ...main, ...origin, optionalDependencies }
  return [
    ...platforms,
    { manifest, tarball: packParts(manifest, ['dist', 'docs', 'README.md', 'LICENSE'], destination) },
  ]
}

function manifestIn(folder) {
  return JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
}

function packParts(manifest, parts, destination) {
  const cwd = mkdtempSync(join(tmpdir(), 'bytekeel-pack-'))
  try {
    for (const part of parts) cpSync(join(ROOT, part), join(cwd, basename(part)), { recursive: true })
    writeFileSync(join(cwd, 'package.json'), `${JSON.stringify(manifest, undefined, 2)}\n`)
    const name = execFileSync('npm', ['pack', '--silent', '--pack-destination', destination], {
      cwd,
      encoding: 'utf8',
    })
    return join(destination, name.trim())
  } finally {
    rmSync(cwd, { recursive: true })
  }
}

if (process.argv[1] === import.meta.filename) {
  for (const { tarball } of pack(resolve(process.argv[2] ?? '.'))) if (tarball) console.log(tarball)
}
