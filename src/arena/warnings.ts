// Process warnings for what an arena drops or ignores, when there is no call that could throw.

import type { ArenaSettings, SurveyedChannel } from '../../generated/binding'
import { native } from '../runtime/native'
import { warn, warnAtOnce, warnOfIgnoredOptions as warnOfIgnored } from '../runtime/warnings'
import type { ArenaOptions } from './options'

export { warn }

let isListeningForExit = false

export function warnAtExit(): void {
  if (isListeningForExit) return
  isListeningForExit = true
  process.on('exit', (): void => native.exitWarnings().forEach(warnAtOnce))
}

/** Warns if the arena's `persist` or `ttlMs` differs from what was asked. These two decide whether data is kept. */
export function warnOfIgnoredOptions(name: string, asked: ArenaOptions, settings: ArenaSettings): void {
  warnOfIgnored(`arena ${JSON.stringify(name)}`, ['persist', 'ttlMs'], asked, settings)
}

/** The messages that an arena's channels have yet to finish. An arena that is missing or unreadable has none. */
export function messagesLeftIn(name: string): number {
  try {
    const { channels } = native.surveyArena(name)
    return channels.reduce(
      (sum: number, { stats }: SurveyedChannel): number => sum + stats.queued + stats.inFlight,
      0,
    )
  } catch {
    return 0
  }
}

export function warnOfReplacedMessages(name: string, count: number): void {
  const message =
    `arena ${JSON.stringify(name)}: create() has replaced an abandoned arena, and dropped its unfinished messages ` +
    `(${count}); open() would have kept them`
  warn({ code: 'BYTEKEEL_MESSAGES_DROPPED', message })
}
