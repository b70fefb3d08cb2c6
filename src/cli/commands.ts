// The subcommands and their help. Each loads its code as it runs, so that help and `doctor` work without a binary.

import { columns, type Output } from './output'

export interface Flags {
  json?: boolean
  help?: boolean
  version?: boolean
  watch?: boolean
  follow?: boolean
  recursive?: boolean
  'dry-run'?: boolean
  from?: string
}

export interface Command {
  name: string
  /** An optional operand is in brackets. */
  operands: string[]
  flags: (keyof Flags)[]
  summary: string
  /** Resolves with false after a failure that the command has reported itself. */
  run(output: Output, operands: string[], flags: Flags): Promise<boolean | void>
}

export class UsageError extends Error {
  readonly code: string = 'ERR_USAGE'
}

export const FLAGS = {
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
  watch: { type: 'boolean', short: 'w' },
  follow: { type: 'boolean', short: 'f' },
  recursive: { type: 'boolean', short: 'r' },
  'dry-run': { type: 'boolean' },
  from: { type: 'string' },
} as const

const FLAG_HELP: Record<keyof Flags, [form: string, meaning: string]> = {
  watch: ['-w, --watch', 'Show it again as it changes, until Ctrl-C'],
  'dry-run': ['--dry-run', 'List them without removing them'],
  follow: ['-f, --follow', 'Wait for more records, until Ctrl-C'],
  from: ['--from ADDRESS', 'Start at this address'],
  recursive: ['-r, --recursive', 'Every key under the prefix'],
  json: ['--json', 'One JSON value on each line'],
  help: ['-h, --help', 'This text, or that of one command'],
  version: ['-v, --version', "The package's version"],
}

export const COMMANDS: Command[] = [
  {
    name: 'doctor',
    operands: ['[FOLDER]'],
    flags: [],
    summary: 'Check the binary, shared memory, and I/O in a folder',
    run: async (output: Output, [folder = '.']: string[]): Promise<boolean> =>
      (await import('./doctor.js')).doctor(output, folder),
  },
  {
    name: 'ls',
    operands: [],
    flags: ['watch'],
    summary: 'List the arenas and caches on this machine',
    run: async (output: Output, _: string[], { watch }: Flags): Promise<void> =>
      output.show((await import('./arenas.js')).list, watch),
  },
  {
    name: 'inspect',
    operands: ['NAME|PATH'],
    flags: ['watch'],
    summary: "Show an arena, a cache, or a store's summary",
    run: async (output: Output, [target]: string[], { watch }: Flags): Promise<void> =>
      output.show((await import('./inspect.js')).inspectorOf(target), watch),
  },
  {
    name: 'gc',
    operands: ['[PREFIX]'],
    flags: ['dry-run'],
    summary: 'Remove the arenas and caches that nobody has open and that do not persist',
    run: async (output: Output, [prefix = '']: string[], flags: Flags): Promise<boolean> =>
      (await import('./regions.js')).collect(output, prefix, flags['dry-run']),
  },
  {
    name: 'rm',
    operands: ['NAME'],
    flags: [],
    summary: 'Remove an arena or cache that nobody has open, even if it persists',
    run: async (output: Output, [name]: string[]): Promise<void> =>
      (await import('./operating.js')).remove(output, name),
  },
  {
    name: 'cache keys',
    operands: ['NAME', '[PREFIX]'],
    flags: [],
    summary: "List a cache's keys",
    run: async (output: Output, [name, prefix = '']: string[]): Promise<void> =>
      (await import('./operating.js')).printCacheKeys(output, name, prefix),
  },
  {
    name: 'cache get',
    operands: ['NAME', 'KEY'],
    flags: [],
    summary: 'Print a cached value',
    run: async (output: Output, [name, key]: string[]): Promise<void> =>
      (await import('./operating.js')).printCacheValue(output, name, key),
  },
  {
    name: 'cache del',
    operands: ['NAME', 'KEY'],
    flags: [],
    summary: 'Delete a key from a cache',
    run: async (output: Output, [name, key]: string[]): Promise<void> =>
      (await import('./operating.js')).deleteCacheKey(output, name, key),
  },
  {
    name: 'channel peek',
    operands: ['NAME', 'CHANNEL', '[COUNT]'],
    flags: [],
    summary: 'Print the first 10 queued messages, or COUNT, without taking them',
    run: async (output: Output, [name, channel, count]: string[]): Promise<void> =>
      (await import('./operating.js')).peek(output, name, channel, count),
  },
  {
    name: 'channel purge',
    operands: ['NAME', 'CHANNEL'],
    flags: [],
    summary: 'Drop the queued messages',
    run: async (output: Output, [name, channel]: string[]): Promise<void> =>
      (await import('./operating.js')).purge(output, name, channel),
  },
  {
    name: 'verify',
    operands: ['PATH'],
    flags: [],
    summary: 'Read and check all of a log, stack, blob store or tree',
    run: async (output: Output, [path]: string[]): Promise<boolean> =>
      (await import('./verify.js')).verify(output, path),
  },
  {
    name: 'salvage',
    operands: ['PATH', 'OUT'],
    flags: [],
    summary: 'Copy what is intact of a log or tree to a new one',
    run: async (output: Output, [path, out]: string[]): Promise<void> =>
      (await import('./salvage.js')).salvage(output, path, out),
  },
  {
    name: 'import-level',
    operands: ['FROM', 'TO'],
    flags: [],
    summary: 'Copy a LevelDB database to a new tree, through your classic-level',
    run: async (output: Output, [from, to]: string[]): Promise<void> =>
      (await import('./import-level.js')).importLevel(output, from, to),
  },
  {
    name: 'log cat',
    operands: ['PATH'],
    flags: ['follow', 'from'],
    summary: "Print a log's records, each ending in a newline",
    run: async (output: Output, [path]: string[], flags: Flags): Promise<void> =>
      (await import('./contents.js')).printRecords(output, path, flags),
  },
  {
    name: 'tree ls',
    operands: ['PATH', '[PREFIX]'],
    flags: ['recursive'],
    summary: "List one level of a tree's keys",
    run: async (output: Output, [path, prefix = '']: string[], flags: Flags): Promise<void> =>
      (await import('./contents.js')).printKeys(output, path, prefix, flags),
  },
  {
    name: 'tree get',
    operands: ['PATH', 'KEY'],
    flags: [],
    summary: "Print a key's value",
    run: async (output: Output, [path, key]: string[]): Promise<void> =>
      (await import('./contents.js')).printValue(output, path, key),
  },
]

export function familyOf(word: string | undefined): Command[] {
  return COMMANDS.filter(({ name }: Command): boolean => name.startsWith(`${word} `))
}

/** The help for one command, for the commands that start with `word`, or for all. */
export function helpFor(word: string | undefined, command: Command | undefined): string {
  const family = familyOf(word)
  const commands = command ? [command] : family.length > 0 ? family : COMMANDS
  const flags = new Set<keyof Flags>([
    ...commands.flatMap((each: Command): (keyof Flags)[] => each.flags),
    'json',
    'help',
    'version',
  ])
  return [
    'Usage: bytekeel COMMAND [OPTIONS]\n',
    ...columns(
      commands.map(({ name, operands, summary }: Command): string[] => [
        '',
        [name, ...operands].join(' '),
        summary,
      ]),
    ),
    '',
    ...columns(Array.from(flags, (flag: keyof Flags): string[] => ['', ...FLAG_HELP[flag]])),
    '\nThe exit code is 1 for a failure or for damage, and 2 for wrong usage.\n',
  ].join('\n')
}
