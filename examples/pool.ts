// A pool that finishes all its jobs while its workers are killed.
// Usage: node build/examples/pool.js [JOBS]

import { type ChildProcess, fork } from 'node:child_process'
import { setTimeout as sleep } from 'node:timers/promises'

import { SharedArena } from 'bytekeel'

const WORKERS = 4
const JOBS_BETWEEN_KILLS = 150

async function lead(jobCount: number): Promise<void> {
  const arena = SharedArena.create(`pool${process.pid}`)
  const [jobs, answers] = [arena.channel('jobs'), arena.channel('answers')]
  let running = 0
  const start = (): ChildProcess => {
    running++
    return fork(__filename, { env: { ...process.env, ARENA: arena.name } }).on('exit', (): void => {
      if (--running === 0) answers.end()
    })
  }
  const workers = Array.from({ length: WORKERS }, start)
  let kills = 0
  const replaceOldest = (): void => {
    workers.shift()?.kill('SIGKILL')
    workers.push(start())
    kills++
  }

  const texts = Array.from({ length: jobCount }, (_: unknown, job: number): string => String(job))
  void jobs.sendMany(texts).then((): void => jobs.end())

  // A worker may be killed between its answer and the end of its handler. That job is answered twice.
  const squares = new Map<number, number>()
  for await (const answer of answers.messages()) {
    const [job, square] = JSON.parse(answer.toString()) as [number, number]
    squares.set(job, square)
    if (squares.size < jobCount && squares.size >= (kills + 1) * JOBS_BETWEEN_KILLS) replaceOldest()
  }
  const sum = [...squares.values()].reduce((total: number, square: number): number => total + square, 0)
  console.log(`${squares.size} jobs finished through ${kills} kills; their squares add up to ${sum}`)
  arena.close()
}

async function work(name: string): Promise<void> {
  using arena = SharedArena.attach(name)
  const answers = arena.channel('answers')
  await arena.channel('jobs').consume(async (job: Buffer): Promise<void> => {
    const number = Number(job.toString())
    await sleep(5)
    await answers.send(JSON.stringify([number, number ** 2]))
  })
}

if (process.env.ARENA === undefined) void lead(Number(process.argv[2] ?? 2000))
else void work(process.env.ARENA)
