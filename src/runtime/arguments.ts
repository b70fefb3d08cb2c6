// Checks of arguments and options. Each returns what it checked, or throws as Node would.

import { describe, invalidType, invalidValue, outOfRange } from './errors'

/** For each call that may wait for another process. */
export interface WaitOptions {
  /** Rejects with the signal's reason. */
  signal?: AbortSignal
  /** Rejects with ERR_TIMEOUT. */
  timeoutMs?: number
}

export type Check<T> = (value: unknown, name: string) => T
export type Checks<T> = { readonly [K in keyof T]-?: Check<Exclude<T[K], undefined>> }

/** The longest delay of a Node timer. */
export const MAX_TIMER_MS = 2 ** 31 - 1

const NO_OPTIONS = Object.freeze({})
const LONE_SURROGATE = /\p{Surrogate}/u

/** A copy of the options, each read once. An unknown option is refused; an undefined one is left out. */
export function checkOptions<T extends object>(options: unknown, checks: Checks<T>): Partial<T> {
  if (options === undefined) return NO_OPTIONS
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalidType('options', 'an object', options)
  }
  const checked: Partial<T> = {}
  for (const name in options) {
    if (!Object.hasOwn(checks, name)) {
      throw invalidValue(
        `unknown option ${describe(name)}; the options are ${Object.keys(checks).join(', ')}`,
      )
    }
  }
  for (const name in checks) {
    const value: unknown = (options as T)[name]
    if (value !== undefined) checked[name] = checks[name](value, name)
  }
  return checked
}

export function numberIn(least: number, most: number): Check<number> {
  return (value: unknown, name: string): number => {
    if (typeof value !== 'number') throw invalidType(name, 'a number', value)
    if (value >= least && value <= most) return value
    const range = most >= Number.MAX_SAFE_INTEGER ? `at least ${least}` : `from ${least} to ${most}`
    throw outOfRange(`${name} must be ${range}; received ${value}`)
  }
}

export function integerIn(least: number, most: number = Number.MAX_SAFE_INTEGER): Check<number> {
  const checkRange = numberIn(least, most)
  return (value: unknown, name: string): number => {
    if (typeof value === 'number' && !Number.isSafeInteger(value)) {
      throw outOfRange(`${name} must be a safe integer; received ${value}`)
    }
    return checkRange(value, name)
  }
}

export function orInfinity(check: Check<number>): Check<number> {
  return (value: unknown, name: string): number => (value === Infinity ? Infinity : check(value, name))
}

export function checkBoolean(value: unknown, name: string): boolean {
  if (typeof value !== 'boolean') throw invalidType(name, 'a boolean', value)
  return value
}

export function checkFunction<T>(value: unknown, name: string): T {
  if (typeof value !== 'function') throw invalidType(name, 'a function', value)
  return value as T
}

export function checkText(value: unknown, name: string): string {
  if (typeof value !== 'string') throw invalidType(name, 'a string', value)
  // UTF-8 cannot encode a lone surrogate, so two different strings could become the same bytes.
  if (LONE_SURROGATE.test(value))
    throw invalidValue(`the ${name} ${describe(value)} is not well-formed Unicode`)
  return value
}

export function checkName(value: unknown): string {
  return checkText(value, 'name')
}

export function oneOf<T extends string>(...choices: T[]): Check<T> {
  return (value: unknown, name: string): T => {
    if (choices.includes(checkText(value, name) as T)) return value as T
    throw invalidValue(
      `${name} must be one of ${choices.map(describe).join(', ')}; received ${describe(value)}`,
    )
  }
}

/** Checks by shape, as Node does, since a signal may come from another `vm` context. */
export function checkSignal(value: unknown, name: string): AbortSignal {
  const isSignal =
    typeof value === 'object' && value !== null && 'aborted' in value && 'addEventListener' in value
  if (!isSignal) throw invalidType(name, 'an AbortSignal', value)
  return value as AbortSignal
}

export const WAIT_CHECKS: Checks<WaitOptions> = {
  signal: checkSignal,
  timeoutMs: orInfinity(numberIn(0, MAX_TIMER_MS)),
}

/** Checks the options, and throws the signal's reason if it is aborted already. */
export function checkWaitOptions<T extends WaitOptions>(options: unknown, checks: Checks<T>): Partial<T> {
  if (options === undefined) return NO_OPTIONS
  const checked = checkOptions(options, checks)
  if (checked.signal?.aborted) throw checked.signal.reason
  return checked
}
