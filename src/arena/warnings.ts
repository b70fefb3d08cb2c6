// Process warnings for what an arena drops or ignores, when there is no call that could throw.

import type { ArenaSettings } from '../../generated/binding'
import { native } from '../runtime/native'
import type { ArenaOptions } from './options'

interface Warning {
  code: string
  message: string
}

const MOST_REMEMBERED = 1000

const toldOfOptions = new Set<string>()
let isListeningForExit = false

export function warn({ code, message }: Warning): void {
  process.emitWarning(message, { code })
}

/** `process.emitWarning` waits for the next tick, which a process that is ending never has. */
export function warnNow({ code, message }: Warning): void {
  process.emit('warning', Object.assign(new Error(message), { name: 'Warning', code }))
}

export function warnAtExit(): void {
  if (isListeningForExit) return
  isListeningForExit = true
  process.on('exit', (): void => native.exitWarnings().forEach(warnNow))
}

/** Warns if the arena's `persist` or `ttlMs` differs from what was asked. These two decide whether data is kept. */
export function warnOfIgnoredOptions(name: string, asked: ArenaOptions, settings: ArenaSettings): void {
  for (const option of ['persist', 'ttlMs'] as const) {
    if (asked[option] === undefined || asked[option] === settings[option]) continue
    const message =
      `arena ${JSON.stringify(name)} exists with ${option}: ${settings[option]}, so ${option}: ${asked[option]} ` +
      'is ignored; give the same options wherever it is opened, or remove it once it is unused'
    if (toldOfOptions.has(message)) continue
    if (toldOfOptions.size >= MOST_REMEMBERED) toldOfOptions.clear()
    toldOfOptions.add(message)
    warn({ code: 'BYTEKEEL_OPTION_IGNORED', message })
  }
}
