// The receiving process of the objects: checks their order, and reports each round's end.

import { SharedArena } from 'bytekeel'

import type { Job } from './objects'

const [count, arenaName] = [Number(process.argv[2]), process.argv.at(3)]
let next = 0

function handle(job: Job): void {
  if (job.id !== next || job.widths[2] !== 1280) throw new Error('a wrong object arrived')
  next = (next + 1) % count
  if (next === 0) process.send?.('done')
}

process.on('disconnect', (): never => process.exit())
if (arenaName === undefined) process.on('message', handle)
else void SharedArena.attach(arenaName).channel<Job>('jobs', { valueEncoding: 'json' }).consume(handle)
