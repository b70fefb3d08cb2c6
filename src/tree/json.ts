// JSON.stringify, for values that JSON.parse gives back as they were.

import { BytekeelError, describe } from '../runtime/errors'

export function stringify(value: unknown): string {
  try {
    // First, since it finds cycles and excessive depth, on which the check would not end well.
    const text = JSON.stringify(value)
    check(value)
    return text
  } catch (cause) {
    if (cause instanceof BytekeelError) throw cause
    const reason = cause instanceof Error ? cause.message.split('\n')[0] : describe(cause)
    throw new BytekeelError('ERR_ENCODING', `value cannot be stored as JSON: ${reason}`, { cause })
  }
}

/** A property that is undefined may stay out, since it reads the same afterwards. */
function check(value: unknown): void {
  if (value === null || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value))
    return
  if (typeof value !== 'object' || typeof Reflect.get(value, 'toJSON') === 'function') refuse(value)
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) check(value[index])
    return
  }
  // By shape, since an object may come from another realm.
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype !== null && Object.getPrototypeOf(prototype) !== null) refuse(value)
  for (const property of Object.values(value)) if (property !== undefined) check(property)
}

function refuse(value: unknown): never {
  const message = `JSON would not give back ${describe(value)}; use plain objects, arrays, strings and finite numbers`
  throw new BytekeelError('ERR_ENCODING', message)
}
