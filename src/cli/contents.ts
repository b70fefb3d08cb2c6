// `log cat`, `tree ls` and `tree get`. They open read-only, and so work beside a writer.

import type { Buffer } from 'node:buffer'

import { AppendLog } from '../log/append-log'
import { BytekeelError } from '../runtime/errors'
import { PathTree } from '../tree/path-tree'
import { type Flags, UsageError } from './commands'
import { jsonField } from './escape'
import type { Output } from './output'
import { checkKind } from './recognise'

const PAGE_ITEMS = 1000

export async function printRecords(output: Output, path: string, flags: Flags): Promise<void> {
  if (flags.from !== undefined && !/^\d{1,15}$/.test(flags.from))
    throw new UsageError('--from must be an address, which is a whole number')
  checkKind(path, 'log')
  using log = AppendLog.openSync(path, { readOnly: true })
  const range = flags.from === undefined ? {} : { from: Number(flags.from) }
  for await (const { address, next, data } of flags.follow ? log.follow(range) : log.records(range)) {
    await (output.isJson
      ? output.writeJson({ address, next, ...jsonField('data', data) })
      : output.writeLine(data))
  }
}

export async function printKeys(output: Output, path: string, prefix: string, flags: Flags): Promise<void> {
  using tree = openTree(path)
  const page = { delimiter: flags.recursive ? '' : '/', limit: PAGE_ITEMS }
  for (let items = tree.list(prefix, page); items.length > 0;) {
    for (const { key, isPrefix } of items) {
      if (output.isJson) await output.writeJson({ ...jsonField('key', key), isPrefix })
      else await output.writeBytes(key).then((): Promise<void> => output.write('\n'))
    }
    items = tree.list(prefix, { ...page, startAfter: items[items.length - 1].key })
  }
}

/** A pipe gets exactly the value's bytes. A terminal gets them escaped, with a newline. */
export async function printValue(output: Output, path: string, key: string): Promise<void> {
  using tree = openTree(path)
  const value = tree.get(key)
  if (value === undefined)
    throw new BytekeelError('ERR_NOT_FOUND', `${path} has no key ${JSON.stringify(key)}`)
  if (output.isJson) return output.writeJson({ key, ...jsonField('value', value) })
  await output.writeBytes(value)
  if (output.isTerminal) await output.write('\n')
}

function openTree(path: string): PathTree<Buffer, Buffer> {
  checkKind(path, 'tree')
  return PathTree.openSync(path, { readOnly: true, keyEncoding: 'buffer' })
}
