// Atomic batches. Every operation is checked and encoded before any is passed to native code. So none of the caller's
// code, such as a getter, can run while a batch is half staged.

import { oneOf } from '../runtime/arguments'
import { toTarget } from '../runtime/bytes'
import { invalidType } from '../runtime/errors'
import { native } from '../runtime/native'
import { hot } from './hot-calls'
import { checkSize } from '../runtime/text'
import { type Key, toKey } from './keys'
import type { TreeOpener } from './opener'

/** One step of PathTree.batch(). */
export type BatchOperation<V> =
  | { type: 'put'; key: Key; value: V }
  | { type: 'del'; key: Key }
  /** The batch applies only if the key holds this value beforehand; undefined means absent. */
  | { type: 'check'; key: Key; value: V | undefined }

interface Encoded {
  isCheck: boolean
  key: Key
  value: string | Uint8Array | null
}

/** The bytes that the log takes for each operation, besides its key and value. */
const OPERATION_BYTES = 7
const checkType = oneOf('put', 'del', 'check')

/** What each key and value goes through first. */
type Mend = (data: unknown) => unknown

export function applyBatch(opener: TreeOpener, operations: unknown): boolean {
  stageBatch(opener, operations, (data: unknown): unknown => data)
  return hot.endBatch(opener.id, 1) === 1
}

/** Hands the operations to native code, for the next call to apply. If this throws, none is left staged. */
export function stageBatch(opener: TreeOpener, operations: unknown, mend: Mend): void {
  if (!Array.isArray(operations)) throw invalidType('operations', 'an array', operations)
  const encoded: Encoded[] = []
  for (let index = 0, leastBytes = 0; index < operations.length; index++) {
    const operation = encode(opener, operations[index], mend)
    leastBytes += OPERATION_BYTES + operation.key.length + (operation.value?.length ?? 0)
    checkSize(leastBytes, 'the batch so far', native.MAX_BATCH_SIZE)
    encoded.push(operation)
  }
  const { id } = opener
  try {
    for (const { isCheck, key, value } of encoded) {
      const stage = isCheck ? hot.stageCheck : hot.stageChange
      stage(id, stillThere(key), stillThere(value))
    }
  } catch (error) {
    hot.endBatch(id, 0)
    throw error
  }
}

function encode(opener: TreeOpener, operation: unknown, mend: Mend): Encoded {
  if (typeof operation !== 'object' || operation === null)
    throw invalidType('an operation', 'an object', operation)
  const { type, key, value } = operation as Record<string, unknown>
  const isCheck = type !== 'put' && type !== 'del' && checkType(type, "an operation's type") === 'check'
  const isAbsent = type === 'del' || (isCheck && value === undefined)
  return { isCheck, key: toKey(mend(key), 'key'), value: isAbsent ? null : opener.values.encode(mend(value)) }
}

/** A getter of a later operation may have transferred these bytes away. */
function stillThere<T extends string | Uint8Array | null>(input: T): T | Uint8Array {
  return typeof input === 'string' || input === null ? input : toTarget(input, 'a key or value')
}
