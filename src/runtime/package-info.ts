// What the package says of itself.

import { readFileSync } from 'node:fs'
import { join } from 'node:path'

export function readVersion(): string {
  return readManifest().version
}

/** Whether a bundler has moved this code out of its package. */
export function isBundled(): boolean {
  try {
    return readManifest().name !== 'bytekeel'
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ERR_ACCESS_DENIED'
  }
}

function readManifest(): { name: string; version: string } {
  const text = readFileSync(join(__dirname, '..', '..', '..', 'package.json'), 'utf8')
  return JSON.parse(text) as { name: string; version: string }
}
