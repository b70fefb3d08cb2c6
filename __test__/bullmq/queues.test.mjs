// What the backend promises in one process, beyond agreeing with Redis.

import { once } from 'node:events'
import fs from 'node:fs'

import test from 'ava'
import { withBackend } from 'bullmq'
import { BStack, PathTree } from 'bytekeel'
import { createBytekeelBackend } from 'bytekeel/bullmq'

import { closedAfter, ourClasses } from '../support/bullmq.mjs'
import { contentsOf, MIB } from '../support/common.mjs'
import { numbers } from '../support/messaging.mjs'
import { node, scratchProject } from '../support/programs.mjs'
import { scratchFixture, scratchFolder } from '../support/scratch.mjs'

const { FlowProducer, Queue, Worker } = withBackend(createBytekeelBackend)
const jobs = (count, opts) => numbers(count).map((data) => ({ name: 'job', data, opts }))

function keysIn(folder) {
  const tree = PathTree.openSync(folder, { shared: true })
  const keys = [...tree.keys()]
  tree.closeSync()
  return keys
}

for (const version of ['bullmq', 'bullmq-oldest']) {
  test(`${version}: a flow with a delay and a retry runs to its end, and its events tell of it`, async (t) => {
    const [classes, options] = [
      await ourClasses(version),
      { connection: { path: scratchFolder(t), sync: true } },
    ]
    const [queue, events, flows] = [
      new classes.Queue('q', options),
      new classes.QueueEvents('q', options),
      new classes.FlowProducer(options),
    ].map((it) => closedAfter(t, it))
    const work = async (job) => {
      if (job.name === 'sum') return Object.values(await job.getChildrenValues()).reduce((a, b) => a + b)
      if (job.attemptsMade < job.data) throw new Error('not yet')
      return 10 + job.data
    }
    closedAfter(t, new classes.Worker('q', work, options))
    const children = [0, 1].map((data) => ({
      name: 'part',
      queueName: 'q',
      data,
      opts: { delay: 30, attempts: 2, backoff: 10 },
    }))
    const { job } = await flows.add({ name: 'sum', queueName: 'q', children })
    t.is(await job.waitUntilFinished(events), 21)
    t.like(await queue.getJobCounts(), { completed: 3, failed: 0 })
    t.is((await queue.getWorkers()).length, 1)
  })
}

test('a Redis connection, a wrong option and another version of BullMQ are refused at once', async (t) => {
  for (const connection of [
    'redis://:secret@host',
    { host: 'secret' },
    {},
    { path: 'x', port: 1 },
    { duplicate() {} },
  ])
    t.throws(() => new Queue('q', { connection }), {
      code: 'ERR_INVALID_ARG_VALUE',
      message: /^(?!.*secret).*not a Redis/,
    })
  t.throws(() => new Queue('q', { connection: { path: 'x', synch: true } }), { message: /unknown option/ })
  const cwd = scratchProject(t)
  fs.mkdirSync(`${cwd}/node_modules/bullmq`)
  fs.writeFileSync(`${cwd}/node_modules/bullmq/package.json`, '{ "version": "5.1.0" }')
  const { stderr } = await node(
    ['-e', "require('bytekeel/bullmq').createBytekeelBackend('q', { connection: 'x' })"],
    { cwd },
  )
  t.regex(stderr, /needs BullMQ 6, but 5.1.0 is installed/)
})

test('a folder that holds something else is refused, and stays as it is', async (t) => {
  const [other, newer, files] = numbers(3).map(() => scratchFolder(t))
  for (const [folder, key] of [
    [other, 'users/1'],
    [newer, 'bullmq'],
  ]) {
    const tree = PathTree.openSync(folder)
    tree.put(key, '2')
    tree.closeSync()
  }
  BStack.openSync(`${files}/stack`).closeSync()
  const before = contentsOf(files)
  for (const [connection, message] of [
    [other, /not BullMQ's/],
    [newer, /layout 2/],
    [files, /./],
  ]) {
    const queue = closedAfter(t, new Queue('q', { connection })).on('error', () => {})
    await t.throwsAsync(queue.add('job', {}), { code: 'ERR_UNSUPPORTED_FORMAT', message })
  }
  t.deepEqual([keysIn(other), contentsOf(files)], [['users/1'], before])
})

test("names, prefixes and ids with slashes or colons meet no other queue's keys", async (t) => {
  const connection = scratchFolder(t)
  const places = [
    ['a', 'bull'],
    ['a/j', 'bull'],
    ['a%2Fj', 'bull'],
    ['j', 'bull:a'],
    ['a/', 'bull'],
    ['\ud800', 'bull'],
  ]
  const queues = places.map(([name, prefix]) => closedAfter(t, new Queue(name, { connection, prefix })))
  for (const [data, queue] of queues.entries())
    await queue.addBulk(['j/1', 'h', 'x:y:z'].map((jobId) => ({ name: 'job', data, opts: { jobId } })))
  await queues[0].obliterate()
  const found = await Promise.all(
    queues.map(async (queue) => (await queue.getWaiting()).map(({ data }) => data)),
  )
  t.deepEqual(found, [[], ...[1, 2, 3, 4, 5].map((data) => [data, data, data])])
  const flows = closedAfter(t, new FlowProducer({ connection, prefix: 'x:y' }))
  const { job } = await flows.add({
    name: 'parent',
    queueName: 'p',
    children: [{ name: 'child', queueName: 'c', opts: { jobId: '1:2:3' } }],
  })
  t.is((await flows.getFlow({ id: job.id, queueName: 'p' })).children[0].job.id, '1:2:3')
  await t.throwsAsync(flows.add({ name: 'job', queueName: 'a:j' }), { message: /cannot contain/ })
})

test('a call that fails changes nothing, and spoils no other of its tick', async (t) => {
  const queue = closedAfter(t, new Queue('q', { connection: scratchFolder(t) }))
  const orphan = { name: 'job', opts: { parent: { id: 'absent', queue: 'bull:q' } } }
  const calls = [
    queue.add('first', {}),
    queue.addBulk([...jobs(2), orphan]),
    queue.add('long', {}, { jobId: 'x'.repeat(70_000) }),
    queue.add('last', {}),
  ]
  t.deepEqual(
    (await Promise.allSettled(calls)).map(({ value, reason }) => value?.id ?? reason.code),
    ['1', -5, 'ERR_DATA_TOO_LARGE', '2'],
  )
  t.is(await queue.count(), 2)
})

test('listings, cleaning and removal go beyond one step, and obliterating leaves no key', async (t) => {
  const connection = scratchFolder(t)
  const [queue, flows] = [new Queue('q', { connection }), new FlowProducer({ connection })].map((it) =>
    closedAfter(t, it),
  )
  const [first] = await queue.addBulk(jobs(1800))
  for (const [start, end] of [
    [0, -1],
    [700, 1300],
    [499, 500],
    [1200, 1790],
  ]) {
    const expected = numbers(1800).slice(start, end === -1 ? undefined : end + 1)
    t.deepEqual(
      (await queue.getWaiting(start, end)).map(({ data }) => data),
      expected,
    )
    t.deepEqual(
      (await queue.getJobs('waiting', start, end)).map(({ data }) => 1799 - data),
      expected,
    )
  }
  await Promise.all(numbers(1300).map((row) => first.log(`${row}`)))
  t.deepEqual((await queue.getJobLogs(first.id, 100, -1)).logs, numbers(1300).slice(100).map(String))
  t.is((await queue.clean(-1000, 1100, 'wait')).length, 1100)
  await queue.drain()
  const leaves = jobs(700).map((job) => ({ ...job, queueName: 'q' }))
  const { job } = await flows.add({
    name: 'root',
    queueName: 'q',
    children: [{ name: 'inner', queueName: 'q', children: leaves }, ...leaves],
  })
  await job.remove()
  t.is(await queue.count(), 0)
  t.deepEqual(
    keysIn(connection).filter((key) => !/\/(e\/\d+|h|s)$/.test(key)),
    ['bullmq'],
  )
  await queue.upsertJobScheduler('s', { every: 1000 })
  await queue.obliterate()
  t.deepEqual(keysIn(connection), ['bullmq'])
})

test('with removeOnComplete, what is stored does not grow with the jobs', async (t) => {
  const connection = scratchFolder(t)
  const queue = closedAfter(t, new Queue('q', { connection, streams: { events: { maxLen: 100 } } }))
  const worker = closedAfter(
    t,
    new Worker('q', (job) => job.log('row'), { connection, concurrency: 10, removeOnComplete: { count: 5 } }),
  )
  for (let round = 0; round < 30; round++) {
    const added = numbers(100).map((index) => ({
      name: 'job',
      data: 'x'.repeat(index * 50),
      opts: { deduplication: { id: `${round} ${index}`, ttl: 1 } },
    }))
    await Promise.all([queue.addBulk(added), once(worker, 'drained')])
  }
  t.true(keysIn(connection).length < 700)
})

test('while a large flow is removed, none of its parents becomes ready', async (t) => {
  const connection = scratchFolder(t)
  const [queue, flows] = [new Queue('q', { connection }), new FlowProducer({ connection })].map((it) =>
    closedAfter(t, it),
  )
  const leaves = jobs(30).map((job) => ({ ...job, queueName: 'leaves' }))
  const children = numbers(40).map(() => ({ name: 'inner', queueName: 'q', children: leaves }))
  await (await flows.add({ name: 'root', queueName: 'q', children })).job.remove()
  const [[, events]] = await queue.getBackend().readEvents('0', 1)
  t.deepEqual([...new Set(events.map(([, fields]) => fields[1]))], ['added', 'waiting-children', 'removed'])
})

test('an id may be given as a number', async (t) => {
  const connection = scratchFolder(t)
  const queue = closedAfter(t, new Queue('q', { connection }))
  const job = await queue.add('job', {}, { delay: 1e9 })
  await Promise.all([job.promote(), queue.addJobLog(1, 'row')])
  t.is(await job.getState(), 'waiting')
})

test('a worker that is pausing starts no new job, and a close lets a drain finish', async (t) => {
  const connection = scratchFolder(t)
  const [queue, other] = [1, 2].map(() => closedAfter(t, new Queue('q', { connection })))
  const worker = closedAfter(t, new Worker('q', async () => {}, { connection }))
  await Promise.all([once(worker, 'drained'), once(worker, 'ready')])
  await Promise.all([worker.pause(), queue.addBulk(jobs(1200))])
  t.is(await queue.getWaitingCount(), 1200)
  await Promise.all([other.drain(), other.close()])
  t.is(await queue.count(), 0)
  await Promise.all([queue.add('job', {}), worker.resume(), once(worker, 'completed')])
})

test('the logs of removed jobs go faster than they come', async (t) => {
  const connection = scratchFolder(t)
  const queue = closedAfter(t, new Queue('q', { connection }))
  for (let round = 0; round < 5; round++) {
    const job = await queue.add('job', {})
    await Promise.all(numbers(5000).map(() => job.log('row')))
    await job.remove()
  }
  t.true(keysIn(connection).length < 5100)
})

test('a job of 20 MiB comes back whole', async (t) => {
  const [connection, data] = [scratchFolder(t), 'é'.repeat(10 * MIB)]
  const queue = closedAfter(t, new Queue('q', { connection }))
  await queue.add('job', data)
  const [, result] = await once(
    closedAfter(t, new Worker('q', async (job) => job.data === data, { connection })),
    'completed',
  )
  t.true(result)
})

test('a folder of layout 1 opens whole, after all its processes were killed', async (t) => {
  const connection = scratchFixture(t, 'bullmq-v1')
  const queue = closedAfter(t, new Queue('q', { connection }))
  const counts = {
    waiting: 2,
    prioritized: 1,
    delayed: 2,
    active: 1,
    completed: 1,
    failed: 1,
    'waiting-children': 1,
  }
  t.deepEqual(await queue.getJobCounts(), counts)
  t.like(await queue.getJob('done'), { data: { a: 1 }, returnvalue: 'result', progress: 50, attemptsMade: 1 })
  t.deepEqual(await queue.getJobLogs('done'), { logs: ['row'], count: 1 })
  t.like(await queue.getJobScheduler('yearly'), { pattern: '0 0 1 1 *', iterationCount: 1 })
  t.deepEqual(
    [await queue.getDeduplicationJobId('d'), (await queue.getMetrics('completed')).meta.count],
    ['large', 1],
  )
  t.deepEqual((await queue.getBackend().readEvents('0', 1))[0][1][0][1], [
    'event',
    'added',
    'jobId',
    'done',
    'name',
    'job',
  ])
  await queue.removeJobScheduler('yearly')
  const seen = []
  const worker = closedAfter(
    t,
    new Worker('q', async (job) => seen.push(`${job.id} ${job.stalledCounter} ${job.data.length}`), {
      connection,
    }),
  )
  await once(worker, 'drained')
  t.deepEqual(seen, ['held 1 1', 'large 0 5000', 'child 0 1', 'parent 0 1', 'urgent 0 1'])
})
