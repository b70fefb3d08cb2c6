// A web byte stream transfers each chunk's ArrayBuffer. Before Node 24 it ignores the untransferable mark, and so would
// empty all the results that share a slab. There, `enqueue` is wrapped, to copy the marked chunks and no others.
//
// The only other way is memory that V8 never detaches, such as an asm.js heap. That makes reads up to three times slower.

import { types } from 'node:util'
import { runInThisContext } from 'node:vm'

/** Shared by all copies of this package, so that one wrapper serves them all. */
const SHARED = Symbol.for('bytekeel.shared')

interface Marked {
  [SHARED]?: true
}
type Enqueue = ((this: unknown, ...args: unknown[]) => void) & Marked

/** Compiled in Node's main context. A function of this file would keep a test runner's context alive. */
const WRAP = `(original, isUint8Array, SHARED) => function enqueue(chunk) {
  original.call(this, isUint8Array(chunk) && chunk.buffer[SHARED] ? new Uint8Array(chunk) : chunk)
}`

let hasWrapped = false

export function keepFromByteStreams(memory: ArrayBufferLike): void {
  if (!hasWrapped) wrapEnqueue()
  Object.defineProperty(memory, SHARED, { value: true })
}

function wrapEnqueue(): void {
  hasWrapped = true
  const prototype = globalThis.ReadableByteStreamController?.prototype as { enqueue: Enqueue } | undefined
  if (prototype === undefined || prototype.enqueue[SHARED]) return
  const enqueue: Enqueue = runInThisContext(WRAP)(prototype.enqueue, types.isUint8Array, SHARED)
  enqueue[SHARED] = true
  // It fails, without throwing, where the program has frozen the class.
  Reflect.set(prototype, 'enqueue', enqueue)
}
