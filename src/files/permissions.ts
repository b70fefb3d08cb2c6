// Node's permission model does not see what an addon opens. So each path is checked here first.

import { join } from 'node:path'

export type Use = 'read' | 'write'

const RIGHTS = {
  read: ['fs.read', 'FileSystemRead', '--allow-fs-read'],
  write: ['fs.write', 'FileSystemWrite', '--allow-fs-write'],
} as const

/** Throws as Node would. Whoever writes a store also reads it. */
export function checkPermitted(path: string, kind: 'directory' | 'file', use: Use): void {
  const { permission } = process as Partial<typeof process>
  if (permission === undefined) return
  for (const [scope, name, flag] of use === 'read' ? [RIGHTS.read] : [RIGHTS.read, RIGHTS.write]) {
    // A store names its own files, so it needs the right to any name in its folder.
    if (permission.has(scope, kind === 'file' ? path : join(path, 'any file'))) continue
    const message = `Node's permission model forbids ${path}; give it ${flag}=${kind === 'file' ? path : join(path, '*')}`
    throw Object.assign(new Error(message), { code: 'ERR_ACCESS_DENIED', permission: name, resource: path })
  }
}
