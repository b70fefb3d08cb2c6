// Passes a blob to a second process, and reopens a tree. It is compiled as ESM and as CommonJS.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'

import { PathTree, SharedArena } from 'bytekeel'

const [name, handle] = process.argv.slice(2)

if (name === undefined) {
  const [arena, blob] = [SharedArena.create(`p${process.pid}`), randomBytes(100_000)]
  execFileSync(process.execPath, [process.argv[1], String(arena.name), arena.append(blob).toString()])
  const tree: PathTree = PathTree.openSync('tree')
  assert.deepEqual(tree.get('the/blob'), blob)
  console.log('proved')
} else {
  const tree: PathTree = PathTree.openSync('tree')
  tree.put('the/blob', SharedArena.attach(name).resolve(handle) ?? 'nothing')
  tree.closeSync()
}
