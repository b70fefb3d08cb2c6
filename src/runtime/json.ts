// A JSON.stringify that refuses any value which JSON.parse would not give back unchanged.

import { BytekeelError, describe } from './errors'

type Fields = Record<string, unknown>

export function stringify(value: unknown): string {
  try {
    // Stringify first: it throws on cycles and excessive depth, which would overflow the stack in check().
    const text = JSON.stringify(value)
    check(value)
    return text
  } catch (cause) {
    if (cause instanceof BytekeelError) throw cause
    const reason = cause instanceof Error ? cause.message.split('\n')[0] : describe(cause)
    throw new BytekeelError('ERR_ENCODING', `value cannot be stored as JSON: ${reason}`, { cause })
  }
}

/** An undefined property is allowed. JSON drops it, but it still reads as undefined afterwards. */
function check(value: unknown): void {
  if (value === null || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value))
    return
  if (typeof value !== 'object' || typeof (value as Fields).toJSON === 'function') refuse(value)
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) check(value[index])
    return
  }
  // Test the length of the prototype chain, since an object from another V8 context has its own Object.prototype.
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype !== null && Object.getPrototypeOf(prototype) !== null) refuse(value)
  // Unlike Object.values, this loop makes no array.
  for (const name in value) {
    const property = (value as Fields)[name]
    if (property !== undefined && Object.prototype.hasOwnProperty.call(value, name)) check(property)
  }
}

function refuse(value: unknown): never {
  const message = `JSON cannot represent ${describe(value)}; use plain objects, arrays, strings and finite numbers`
  throw new BytekeelError('ERR_ENCODING', message)
}
