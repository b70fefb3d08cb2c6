// Process warnings, for what is dropped or ignored when there is no call that could throw.

export interface Warning {
  code: string
  message: string
}

const MOST_REMEMBERED = 1000

const told = new Set<string>()

export function warn({ code, message }: Warning): void {
  process.emitWarning(message, { code })
}

/** For the process's exit, when the tick that `warn` waits for never comes. */
export function warnAtOnce({ code, message }: Warning): void {
  process.emit('warning', Object.assign(new Error(message), { name: 'Warning', code }))
}

/** Warns unless this thread has lately given the same message. */
export function warnOnce(warning: Warning): void {
  if (told.has(warning.message)) return
  if (told.size >= MOST_REMEMBERED) told.clear()
  told.add(warning.message)
  warn(warning)
}

/** Warns, once, of each of these options that is set otherwise than was asked. */
export function warnOfIgnoredOptions<Name extends string>(
  subject: string,
  names: Name[],
  asked: Partial<Record<Name, unknown>>,
  settings: Record<Name, unknown>,
  remedy: string = 'give the same options wherever it is opened, or remove it once it is unused',
): void {
  for (const option of names) {
    if (asked[option] === undefined || asked[option] === settings[option]) continue
    const fact = `${subject} exists with ${option}: ${settings[option]}, so ${option}: ${asked[option]} is ignored`
    warnOnce({ code: 'BYTEKEEL_OPTION_IGNORED', message: `${fact}; ${remedy}` })
  }
}
