// Limits that only native code can measure.

import { execFileSync } from 'node:child_process'
import { join } from 'node:path'

/** Builds and runs an example of a crate, which prints one figure on each line. */
export function figuresOf(crate: string, example: string, args: (string | number)[]): number[] {
  return figuresFrom(['-p', crate, '--example', example], args)
}

/** The same for the program that these flags of cargo name. */
export function figuresFrom(flags: string[], args: (string | number)[]): number[] {
  const command = ['run', '--quiet', '--release', ...flags, '--', ...args.map(String)]
  return execFileSync('cargo', command, { cwd: join(__dirname, '..', '..') })
    .toString()
    .trim()
    .split('\n')
    .map(Number)
}
