// Process warnings for what an arena drops or ignores, when there is no call that could throw.

import type { ArenaSettings } from '../../generated/binding'
import { native } from '../runtime/native'
import { warn, type Warning, warnOfIgnoredOptions as warnOfIgnored } from '../runtime/warnings'
import type { ArenaOptions } from './options'

export { warn }

let isListeningForExit = false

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
  warnOfIgnored(`arena ${JSON.stringify(name)}`, ['persist', 'ttlMs'], asked, settings)
}
