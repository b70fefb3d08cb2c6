// What a benchmark wrote is read back.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'

import { AppendLog } from 'bytekeel'

export function checkLog(folder: string, record: Buffer, count: number): void {
  using log = AppendLog.openSync(folder, { readOnly: true })
  let found = 0
  for (const { data } of log.records()) found += Number(data.equals(record))
  assert.equal(found, count)
}

export function checkFile(folder: string, record: Buffer, count: number): void {
  assert(readFileSync(join(folder, 'file')).equals(Buffer.alloc(count * record.length, record)))
}
