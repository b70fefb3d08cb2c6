// A worker that does nothing with its jobs, and tells its parent what that has cost.

import { type EventLoopUtilization, performance } from 'node:perf_hooks'

import { SharedArena } from 'bytekeel'

export interface Usage {
  jobs: number
  cpuMs: number
  eventLoop: EventLoopUtilization
}

let jobs = 0

function countJob(): void {
  jobs++
}

function usage(): Usage {
  const { user, system } = process.cpuUsage()
  return { jobs, cpuMs: (user + system) / 1e3, eventLoop: performance.eventLoopUtilization() }
}

const [name, channels] = process.argv.slice(2)
for (let index = 0, arena: SharedArena | undefined; index < Number(channels); index++) {
  arena ??= SharedArena.attach(name)
  void arena.channel(`jobs${index}`, { capacity: index === 0 ? 4096 : 16 }).consume(countJob)
}
process.on('message', (message: unknown): void => {
  if (message === 'usage') process.send?.(usage())
  else countJob()
})
process.on('disconnect', (): never => process.exit())
process.send?.('started')
