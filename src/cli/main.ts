#!/usr/bin/env node
// The `bytekeel` command: finds the subcommand, runs it, and turns its failure into a message and an exit code.

import { parseArgs } from 'node:util'

import { readVersion } from '../runtime/package-info'
import { type Command, COMMANDS, familyOf, type Flags, FLAGS, helpFor, UsageError } from './commands'
import { printable, toJson } from './escape'
import { Output } from './output'

async function main(args: string[], output: Output): Promise<boolean> {
  const { values: flags, positionals: words } = parse(args)
  const command = COMMANDS.find(
    ({ name }: Command): boolean => name === words.slice(0, name.split(' ').length).join(' '),
  )
  if (flags.version || flags.help) {
    await (flags.version
      ? output.report({ version: readVersion() }, [readVersion()])
      : output.write(helpFor(words[0], command)))
    return true
  }
  if (command === undefined) throw new UsageError(explainUnknown(words))
  const operands = words.slice(command.name.split(' ').length)
  checkUse(command, operands, flags)
  return (await command.run(output, operands, flags)) ?? true
}

function explainUnknown(words: string[]): string {
  const family = familyOf(words[0]).map(({ name }: Command): string => `'${name}'`)
  if (family.length > 0) return `say ${family.join(' or ')}`
  return words.length > 0 ? `unknown command '${words[0]}'` : 'name a command'
}

function parse(args: string[]): { values: Flags; positionals: string[] } {
  try {
    return parseArgs({ args, options: FLAGS, allowPositionals: true })
  } catch (error) {
    throw new UsageError(
      `${(error as Error).message.split(/\.\s/)[0]}; put -- before an operand that starts with a dash`,
    )
  }
}

function checkUse(command: Command, operands: string[], flags: Flags): void {
  const needed = command.operands.filter((operand: string): boolean => !operand.startsWith('['))
  if (operands.length < needed.length || operands.length > command.operands.length) {
    throw new UsageError(`${command.name} takes ${command.operands.join(' ') || 'no operand'}`)
  }
  const stray = Object.keys(flags).find(
    (flag: string): boolean => flag !== 'json' && !command.flags.includes(flag as keyof Flags),
  )
  if (stray !== undefined) throw new UsageError(`${command.name} does not take --${stray}`)
}

function fail(error: Error & { code?: string }, output: Output): void {
  const { code = 'ERR_IO', message } = error
  const hint = error instanceof UsageError ? "\nSee 'bytekeel --help'." : ` (${code})`
  output.showProgress('')
  console.error(
    output.isJson ? toJson({ error: { code, message } }) : `bytekeel: ${printable(message)}${hint}`,
  )
  process.exitCode = error instanceof UsageError ? 2 : 1
}

const args = process.argv.slice(2)
const output = new Output(
  args.slice(0, args.includes('--') ? args.indexOf('--') : undefined).includes('--json'),
)
main(args, output).then(
  (isSuccess: boolean): void => void (process.exitCode = isSuccess ? 0 : 1),
  (error: Error): void => fail(error, output),
)
