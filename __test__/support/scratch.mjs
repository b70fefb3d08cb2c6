// Arenas, stores and folders that go with their test.

import fs from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { gunzipSync } from 'node:zlib'

import { AppendLog, BlobStore, BStack, PathTree, SharedArena, SharedCache } from 'bytekeel'
import { BytekeelLevel } from 'bytekeel/level'

import { contentsOf } from './common.mjs'

let count = 0

/** Teardowns run last to first, so whoever uses the name has gone by the time that it is removed. */
export function scratchName(t) {
  const name = `t${process.pid}.${count++}t`
  t.teardown(() => [SharedArena, SharedCache].forEach((Kind) => Kind.remove(name)))
  return name
}

export function closing(t, resource) {
  t.teardown(() => resource[Symbol.dispose]())
  return resource
}

/** With the smallest chunks, unless the options say otherwise. */
export function scratchArena(t, options) {
  return closing(t, SharedArena.create(scratchName(t), { chunkSize: 65_536, ...options }))
}

export function scratchCache(t, options) {
  return closing(t, SharedCache.open(scratchName(t), { maxBytes: 4 * 2 ** 20, ...options }))
}

export function scratchFolder(t) {
  const folder = fs.mkdtempSync(join(tmpdir(), 'bytekeel-test-'))
  t.teardown(() => fs.rmSync(folder, { recursive: true, force: true }))
  return folder
}

export function scratchLog(t, options) {
  return closing(t, AppendLog.openSync(scratchFolder(t), options))
}

export function scratchStack(t, options) {
  return closing(t, BStack.openSync(join(scratchFolder(t), 'stack'), options))
}

export function scratchBlobs(t, options) {
  return closing(t, BlobStore.openSync(scratchFolder(t), options))
}

export function scratchTree(t, options, entries = {}) {
  const tree = closing(t, PathTree.openSync(scratchFolder(t), options))
  for (const [key, value] of Object.entries(entries)) tree.put(key, value)
  return tree
}

export function scratchLevel(t, options = {}, Level = BytekeelLevel, folder = scratchFolder(t)) {
  const database = new Level(folder, options)
  t.teardown(() => database.close())
  return database
}

/** A folder with the unzipped files of a fixture. */
export function scratchFixture(t, name) {
  const [fixture, folder] = [join(import.meta.dirname, '../fixtures', name), scratchFolder(t)]
  for (const [file, zipped] of Object.entries(contentsOf(fixture))) {
    fs.mkdirSync(dirname(join(folder, file)), { recursive: true })
    fs.writeFileSync(join(folder, file.replace('.gz', '')), gunzipSync(zipped))
  }
  return folder
}
