// Processes that get ready, do their work when they are told to, and then end.

import assert from 'node:assert/strict'
import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'

/** The module must call `serve` when it is the main one. */
export async function start(module: string, ...values: (string | number)[]): Promise<ChildProcess> {
  const child = fork(module, values.map(String))
  await once(child, 'message')
  return child
}

export async function run<T>(child: ChildProcess, count: number = 1): Promise<T> {
  child.send(count)
  return (await once(child, 'message'))[0].result
}

export async function end(child: ChildProcess): Promise<void> {
  child.disconnect()
  assert.deepEqual(await once(child, 'exit'), [0, null])
}

export function serve(work: (count: number) => Promise<unknown>): void {
  process.on('message', async (count: number): Promise<unknown> =>
    process.send?.({ result: await work(count) }),
  )
  process.send?.('ready')
}

/** All processes of a machine share this clock. */
export function nowUs(): number {
  return Number(process.hrtime.bigint()) / 1e3
}
