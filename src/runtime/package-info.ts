// Where the package is, and what it says of itself.

import { readFileSync } from 'node:fs'
import { join } from 'node:path'

export const PACKAGE_FOLDER: string = join(__dirname, '..', '..', '..')

export function readVersion(): string {
  return (JSON.parse(readFileSync(join(PACKAGE_FOLDER, 'package.json'), 'utf8')) as { version: string })
    .version
}
