// Standard output, for a terminal, a pipe or a reader of JSON; and progress on standard error.

import { Buffer } from 'node:buffer'
import { setTimeout as sleep } from 'node:timers/promises'

import { escapeBytes, printable, toJson } from './escape'

/** The same facts, for programs and for people. */
export interface Report {
  json: unknown
  lines: string[]
}

const WATCH_INTERVAL_MS = 500
const PROGRESS_INTERVAL_MS = 100
const PIECE_BYTES = 2 ** 16
const CLEAR_SCREEN = '\x1b[H\x1b[J'
const CLEAR_LINE = '\r\x1b[K'
const NEWLINE = 0x0a
const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB']

export class Output {
  readonly isJson: boolean
  readonly isTerminal: boolean = process.stdout.isTTY === true
  #pending: Buffer[] = []
  #pendingBytes = 0
  #progressAt = -Infinity

  constructor(isJson: boolean) {
    this.isJson = isJson
    process.stdout.on('error', (error: NodeJS.ErrnoException): never => {
      // The reader has closed the pipe, as `head` does.
      if (error.code === 'EPIPE') process.exit()
      console.error(`bytekeel: cannot write the output (${error.code})`)
      process.exit(1)
    })
  }

  /** Small writes are gathered until the event loop turns. A full pipe makes the caller wait. */
  async write(data: string | Buffer): Promise<void> {
    if (this.#pending.length === 0) setImmediate((): void => void this.#flush())
    this.#pending.push(typeof data === 'string' ? Buffer.from(data) : data)
    this.#pendingBytes += data.length + 1
    if (this.#pendingBytes >= PIECE_BYTES) await this.#flush()
  }

  /** Writes the bytes as they are, or escaped if the output is a terminal. */
  async writeBytes(bytes: Buffer): Promise<void> {
    if (!this.isTerminal) return this.write(bytes)
    for (let start = 0, end = 0; start < bytes.length; start = end) {
      end = start + PIECE_BYTES
      // Do not split a UTF-8 character.
      while (bytes[end] >> 6 === 0b10 && end < start + PIECE_BYTES + 3) end++
      await this.write(escapeBytes(bytes.subarray(start, end)))
    }
  }

  /** Adds a newline unless the bytes end in one. */
  async writeLine(bytes: Buffer): Promise<void> {
    await this.writeBytes(bytes.at(-1) === NEWLINE ? bytes.subarray(0, -1) : bytes)
    await this.write('\n')
  }

  writeJson(value: unknown): Promise<void> {
    return this.write(`${toJson(value)}\n`)
  }

  report(json: unknown, lines: string[]): Promise<void> {
    this.showProgress('')
    return this.write(this.#render({ json, lines }))
  }

  /** Prints the report once. With `isWatched`, prints it again whenever it changes. */
  async show(look: (output: Output) => Report, isWatched: boolean = false): Promise<void> {
    if (!isWatched) return this.write(this.#render(look(this)))
    for (let shown: string | undefined; ; await sleep(WATCH_INTERVAL_MS)) {
      const text = this.#render(look(this))
      const divider = this.isJson ? '' : this.isTerminal ? CLEAR_SCREEN : shown === undefined ? '' : '\n'
      if (text !== shown) await this.write(divider + text)
      shown = text
    }
  }

  /** Shows progress if standard error is a terminal. An empty text clears it. */
  showProgress(text: string, done: number = 0, total: number = 0): void {
    if (!process.stderr.isTTY) return
    if (text === '' ? this.#progressAt < 0 : performance.now() < this.#progressAt + PROGRESS_INTERVAL_MS)
      return
    this.#progressAt = text === '' ? -Infinity : performance.now()
    const share =
      total > 0 ? ` ${this.bar(done / total)} ${Math.floor((100 * Math.min(done, total)) / total)}%` : ''
    process.stderr.write(CLEAR_LINE + text + share)
  }

  bar(share: number, width: number = 20): string {
    const [full, empty] = this.isTerminal ? '█░' : '#.'
    return full.repeat(Math.ceil(Math.min(share, 1) * width)).padEnd(width, empty)
  }

  #render({ json, lines }: Report): string {
    return (this.isJson ? [toJson(json)] : lines.map(printable))
      .map((line: string): string => `${line}\n`)
      .join('')
  }

  #flush(): Promise<unknown> {
    const bytes = Buffer.concat(this.#pending)
    this.#pending = []
    this.#pendingBytes = 0
    return new Promise((resolve: (outcome: unknown) => void): unknown => process.stdout.write(bytes, resolve))
  }
}

export function columns(rows: string[][]): string[] {
  const cells = rows.map((row: string[]): string[] => row.map(printable))
  const widths: number[] = []
  for (const row of cells)
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length)
  return cells.map((row: string[]): string =>
    row
      .map((cell: string, column: number): string => cell.padEnd(widths[column]))
      .join('  ')
      .trimEnd(),
  )
}

export function sizeOf(bytes: number): string {
  const power = Math.min(UNITS.length - 1, Math.floor(Math.log2(Math.max(bytes, 1)) / 10))
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${UNITS[power]}`
}

export function countOf(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`
}
