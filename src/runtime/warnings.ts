// Process warnings, for what is dropped or ignored when there is no call that could throw.

export interface Warning {
  code: string
  message: string
}

const MOST_REMEMBERED = 1000

const toldOfOptions = new Set<string>()

export function warn({ code, message }: Warning): void {
  process.emitWarning(message, { code })
}

/** Warns, once, of each of these options that the creator has set otherwise than was asked. */
export function warnOfIgnoredOptions<Name extends string>(
  subject: string,
  names: Name[],
  asked: Partial<Record<Name, unknown>>,
  settings: Record<Name, unknown>,
): void {
  for (const option of names) {
    if (asked[option] === undefined || asked[option] === settings[option]) continue
    const message =
      `${subject} exists with ${option}: ${settings[option]}, so ${option}: ${asked[option]} ` +
      'is ignored; give the same options wherever it is opened, or remove it once it is unused'
    if (toldOfOptions.has(message)) continue
    if (toldOfOptions.size >= MOST_REMEMBERED) toldOfOptions.clear()
    toldOfOptions.add(message)
    warn({ code: 'BYTEKEEL_OPTION_IGNORED', message })
  }
}
