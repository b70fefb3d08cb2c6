// A worker that does nothing with its jobs, and tells its parent what that has cost.

import { readdirSync } from 'node:fs'
import { type EventLoopUtilization, performance } from 'node:perf_hooks'

import { SharedArena } from 'bytekeel'

export interface Usage {
  jobs: number
  cpuMs: number
  eventLoop: EventLoopUtilization
  threads: number
}

let jobs = 0

function countJob(): void {
  jobs++
}

function usage(): Usage {
  const { user, system } = process.cpuUsage()
  const threads = process.platform === 'linux' ? readdirSync('/proc/self/task').length : 0
  return { jobs, cpuMs: (user + system) / 1e3, eventLoop: performance.eventLoopUtilization(), threads }
}

const [name, channels] = process.argv.slice(2)
for (let index = 0, arena: SharedArena | undefined; index < Number(channels); index++) {
  arena ??= SharedArena.attach(name)
  void arena.channel(`jobs${index}`, { capacity: index === 0 ? 4096 : 16 }).consume(countJob)
}
process.on('message', (message: unknown): void =>
  message === 'usage' ? void process.send?.(usage()) : countJob(),
)
process.on('disconnect', (): never => process.exit())
process.send?.('started')
