// Queues among processes that are killed, stopped, or short of disk.

import { once } from 'node:events'
import fs from 'node:fs'

import test from 'ava'
import { withBackend } from 'bullmq'
import { PathTree } from 'bytekeel'
import { createBytekeelBackend } from 'bytekeel/bullmq'

import { closedAfter } from '../support/bullmq.mjs'
import { block, gate, KIB, linger, MIB, patterned, sleep, tellParent } from '../support/common.mjs'
import { inProcess, namespaceTest, withPrivateMounts } from '../support/processes.mjs'
import { scratchFolder } from '../support/scratch.mjs'

const { Queue, QueueEvents, Worker } = withBackend(createBytekeelBackend)
/** So that only a death can free a job within a test. */
const PATIENT = { lockDuration: 3_600_000, stalledInterval: 3_600_000 }

async function holdJobs(connection, options) {
  const classes = await (await import('./bullmq.mjs')).ourClasses()
  await linger(new classes.Worker('q', (job) => (tellParent(job.name), linger()), { connection, ...options }))
}

async function heldBy(t, queue, name, options = PATIENT) {
  const holder = inProcess(t, holdJobs, [queue.opts.connection, options])
  await Promise.all([queue.add(name, {}), holder.hear()])
  return holder
}

test("a killed worker's job is offered again as stalled, and a stopped one keeps its own", async (t) => {
  const connection = scratchFolder(t)
  const [queue, events] = [new Queue('q', { connection }), new QueueEvents('q', { connection })].map((it) =>
    closedAfter(t, it),
  )
  const [stopped, killed] = [await heldBy(t, queue, 'kept'), await heldBy(t, queue, 'lost')]
  const worker = closedAfter(t, new Worker('q', async () => {}, { connection, ...PATIENT }))
  await once(worker, 'drained')
  await stopped.stop()
  const [[job], [{ jobId }]] = await Promise.all([
    once(worker, 'completed'),
    once(events, 'stalled'),
    killed.kill(),
  ])
  t.deepEqual([job.name, job.stalledCounter, jobId], ['lost', 1, job.id])
  t.deepEqual([(await queue.getActive())[0].name, await queue.getWorkersCount()], ['kept', 2])
})

test("a live worker that lets its lock run out loses its job by BullMQ's own check", async (t) => {
  const connection = scratchFolder(t)
  await heldBy(t, closedAfter(t, new Queue('q', { connection })), 'job', {
    lockDuration: 50,
    skipLockRenewal: true,
    skipStalledCheck: true,
  })
  const worker = closedAfter(t, new Worker('q', async () => {}, { connection, stalledInterval: 50 }))
  t.is((await Promise.all([once(worker, 'stalled'), once(worker, 'completed')]))[0][0], '1')
})

test('after all have died, as in a reboot, a new process with the same number does not pass for the holder', async (t) => {
  const [connection, copy] = [scratchFolder(t), scratchFolder(t)]
  const addAndHold = async (path, options) => {
    const classes = await (await import('./bullmq.mjs')).ourClasses()
    await new classes.Queue('q', { connection: { path, sync: true } }).add('job', {})
    await linger(
      new classes.Worker('q', () => (tellParent('held'), linger()), {
        connection: { path, sync: true },
        ...options,
      }),
    )
  }
  const holder = inProcess(t, addAndHold, [connection, PATIENT])
  await holder.hear()
  await holder.kill()
  fs.cpSync(connection, copy, { recursive: true })
  for (const folder of [connection, copy]) {
    const [job] = await once(
      closedAfter(t, new Worker('q', async () => {}, { connection: folder, ...PATIENT })),
      'completed',
    )
    t.is(job.stalledCounter, 1)
  }
})

test('beside a process that is stopped in a write, a write waits, and reads, closes and the event loop go on', async (t) => {
  const connection = scratchFolder(t)
  const queue = closedAfter(t, new Queue('q', { connection }))
  await queue.add('first', {})
  const stall = (folder) =>
    PathTree.openSync(folder, { shared: true }).transaction(
      () => (tellParent('inside'), process.kill(process.pid, 'SIGSTOP')),
    )
  const staller = inProcess(t, stall, [connection])
  await staller.hear()
  const added = queue.add('second', {})
  for (let turn = 0; turn < 5; turn++) t.is(await Promise.race([added, sleep(1)]), undefined)
  t.is(await queue.count(), 1)
  await new QueueEvents('q', { connection }).close()
  await staller.kill()
  t.is((await added).id, '2')
})

test('a wait for a stopped process costs no worker its lock', async (t) => {
  const [connection, done] = [scratchFolder(t), gate()]
  const worker = closedAfter(
    t,
    new Worker('q', () => done, { connection, lockDuration: 1500, stalledInterval: 100 }),
  )
  await Promise.all([closedAfter(t, new Queue('q', { connection })).add('job', {}), once(worker, 'active')])
  const stall = (folder) => PathTree.openSync(folder, { shared: true }).transaction(() => block(2000))
  await inProcess(t, stall, [connection]).ended
  done.resolve()
  const [{ id }] = await once(worker, 'completed')
  t.is((await closedAfter(t, new Queue('q', { connection })).getJob(id)).stalledCounter, 0)
})

test('after its folder is deleted, a call fails, and then queue and worker go on in a new one', async (t) => {
  const connection = `${scratchFolder(t)}/queues`
  const queue = closedAfter(t, new Queue('q', { connection: { path: connection, sync: true } }))
  const seen = gate()
  closedAfter(t, new Worker('q', async ({ name }) => name === 'afresh' && seen.resolve(), { connection })).on(
    'error',
    () => {},
  )
  await queue.add('job', {})
  fs.rmSync(connection, { recursive: true })
  let failure
  while (
    (failure = await queue.add('lost', {}).then(
      () => sleep(20),
      (error) => error,
    )) === undefined
  );
  t.is(failure.code, 'ERR_IO')
  await Promise.all([queue.add('afresh', {}), seen])
})

test('a process with only a Queue ends by itself, with what it has added', async (t) => {
  const connection = scratchFolder(t)
  const add = async (folder) =>
    void new (await (await import('./bullmq.mjs')).ourClasses()).Queue('q', { connection: folder }).add(
      'job',
      {},
    )
  await inProcess(t, add, [connection]).result()
  t.is(await closedAfter(t, new Queue('q', { connection })).count(), 1)
})

namespaceTest('--mount')('a full disk refuses an add, and a drain makes room again', async (t) => {
  const fill = async (connection) => {
    const queue = new (await (await import('./bullmq.mjs')).ourClasses()).Queue('q', { connection })
    let [count, failure] = [0, undefined]
    for (const size of [100 * KIB, 10]) {
      const add = () => queue.add('job', patterned(size, count).toString('base64'))
      while (
        (failure = await add().then(
          () => {},
          (error) => error,
        )) === undefined
      )
        count++
    }
    assert.deepEqual([failure.code, failure.systemCode, await queue.count()], ['ERR_IO', 'ENOSPC', count])
    await queue.drain()
    await queue.add('job', 'x'.repeat(MIB))
    return queue.count().finally(() => queue.close())
  }
  const folder = scratchFolder(t)
  const prefix = withPrivateMounts(`mount -t tmpfs -o size=40m tmpfs ${folder}`)
  t.is(await inProcess(t, fill, [folder], { prefix }).result(), 1)
})
