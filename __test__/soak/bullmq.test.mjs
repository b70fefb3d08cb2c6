// BullMQ's producers and workers are killed at random.

import fs from 'node:fs'
import { setPriority } from 'node:os'

import test from 'ava'

import { closedAfter, ourClasses } from '../support/bullmq.mjs'
import { linger, seeded, sleep, tellParent } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchFolder } from '../support/scratch.mjs'
import { IS_LONG, SEED } from '../support/soak.mjs'

const KILLS = IS_LONG ? 1000 : 24

/** Notes each id once its add has resolved. Every line has a size that divides a page, so that no kill cuts one. */
async function produce(connection, notes, self) {
  const { Queue, FlowProducer } = await (await import('./bullmq.mjs')).ourClasses()
  const [queue, flows, below, file] = [
    new Queue('q', { connection }),
    new FlowProducer({ connection }),
    seeded(self),
    fs.openSync(notes, 'a'),
  ]
  let count = 0
  const job = () => {
    const [jobId, extra] = [
      `${self}-${count++}`,
      [{}, {}, { priority: 1 + below(5) }, { delay: below(300) }, { lifo: true }][below(5)],
    ]
    return {
      name: 'job',
      queueName: 'q',
      data: jobId.repeat(1 + below(below(20) === 0 ? 5000 : 20)),
      opts: { jobId, attempts: 1000, ...extra },
    }
  }
  tellParent('working')
  for (; ; await sleep(below(30))) {
    const [first, ...rest] = Array.from({ length: 1 + below(4) }, job)
    if (rest.length === 0) await queue.add(first.name, first.data, first.opts)
    else if (below(3) === 0) await flows.add({ ...first, children: rest })
    else await queue.addBulk([first, ...rest])
    for (const { opts } of [first, ...rest]) fs.writeSync(file, `${opts.jobId.padEnd(31)}\n`)
  }
}

/** Its locks never run out, so only the notice of its death can free its jobs. */
async function work(connection, _, self) {
  const [{ Worker }, below] = [await (await import('./bullmq.mjs')).ourClasses(), seeded(self)]
  const handle = async (job) => {
    await sleep(below(20))
    if (below(20) === 0) throw new Error('by chance')
    return job.data.replaceAll(job.id, '') === ''
  }
  const worker = new Worker('q', handle, {
    connection,
    concurrency: 16,
    maxStalledCount: 1000,
    lockDuration: 1e9,
    stalledInterval: 1e9,
  })
  worker.on('error', (error) => (console.error(error), process.exit(1)))
  tellParent('working')
  await linger(worker)
}

test(`through ${KILLS} kills of producers and workers, every added job completes (seed ${SEED})`, async (t) => {
  t.timeout(120_000 + 3000 * KILLS)
  const [connection, notes, below] = [scratchFolder(t), `${scratchFolder(t)}/notes`, seeded(SEED)]
  let started = 0
  const start = async (role) => {
    const child = inProcess(t, role, [connection, notes, started++])
    await child.hear()
    // Or they would starve the next one as it starts.
    setPriority(child.pid, 10)
    return { ...child, role }
  }
  const members = await Promise.all([produce, produce, work, work].map(start))
  for (let kill = 0; kill < KILLS; kill++, await sleep(below(40))) {
    const place = below(members.length)
    t.is(await members[place].kill(), 'SIGKILL', 'it had not failed by itself')
    members[place] = await start(members[place].role)
  }
  await Promise.all(members.slice(0, 2).map((child) => child.kill()))

  const queue = closedAfter(t, new (await ourClasses()).Queue('q', { connection }))
  while (
    (await queue.getJobCountByTypes('waiting', 'prioritized', 'delayed', 'active', 'waiting-children')) > 0
  )
    await sleep(50)
  const [ids, completed] = [fs.readFileSync(notes, 'utf8').trim().split(/\s+/), await queue.getCompleted()]
  const done = new Set(completed.filter(({ returnvalue }) => returnvalue === true).map(({ id }) => id))
  const stalled = completed.filter(({ stalledCounter }) => stalledCounter > 0).length
  t.log(`${ids.length} jobs, ${stalled} taken over from a killed worker`)
  t.deepEqual(
    ids.filter((id) => !done.has(id)),
    [],
  )
  t.like(await queue.getJobCounts(), { failed: 0, completed: done.size })
  t.true(stalled > 0)
})
