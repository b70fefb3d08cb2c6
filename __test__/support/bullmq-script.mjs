// Seeded sequences of BullMQ calls. Each choice depends only on the seed and on earlier answers, so two backends that agree
// make the same calls.

import { seeded } from './common.mjs'

const STATES = ['waiting', 'prioritized', 'delayed', 'active', 'completed', 'failed', 'waiting-children']
const ON_FAILURE = [
  'failParentOnFailure',
  'continueParentOnFailure',
  'ignoreDependencyOnFailure',
  'removeDependencyOnFailure',
]
const HOUR_MS = 3_600_000

/** Drops what is undefined, and sorts keys. A job is told by its fields. */
function plain(value) {
  const sorted = (_, it) =>
    it?.constructor === Object
      ? Object.fromEntries(Object.entries(it).toSorted(([a], [b]) => (a < b ? -1 : 1)))
      : it
  return JSON.parse(JSON.stringify(value ?? null, sorted))
}

/** Returns each call's description, answer and events. The caller has replaced Date.now with `clock.now`. */
export async function play(classes, options, seed, steps, clock) {
  const below = seeded(seed)
  const pick = (choices) => choices[below(choices.length)]
  const maybe = (one, fields) => (below(one) === 0 ? fields : {})
  const flows = new classes.FlowProducer(options)
  const sides = ['one', 'two'].map((name) => ({
    queue: new classes.Queue(name, options),
    worker: new classes.Worker(name, null, {
      ...options,
      lockDuration: HOUR_MS,
      metrics: { maxDataPoints: 5 },
      ...maybe(3, { name: 'named', limiter: { max: 40, duration: HOUR_MS }, removeOnFail: { count: 3 } }),
    }),
    ids: ['absent'],
    held: [],
    lastEvent: '0',
  }))
  let count = 0
  const retention = () => pick([true, 2, { age: 30 }, { age: 100, count: 3 }])
  const jobOptions = () => ({
    ...maybe(4, { priority: 1 + below(3) }),
    ...maybe(5, { delay: 1000 * (1 + below(30)) }),
    ...maybe(6, { lifo: true }),
    ...maybe(3, { attempts: 2, ...maybe(2, { backoff: 5000 }) }),
    ...maybe(5, { removeOnComplete: retention() }),
    ...maybe(6, { removeOnFail: retention() }),
    ...maybe(5, { keepLogs: 2 }),
  })
  const ownOptions = () => ({
    ...jobOptions(),
    ...maybe(6, { jobId: `own${below(4)}` }),
    ...maybe(4, {
      deduplication: {
        id: `d${below(2)}`,
        ...pick([{}, { ttl: HOUR_MS }, { replace: true }, { keepLastIfActive: true }]),
      },
    }),
  })
  const node = (depth) => {
    const side = pick(sides)
    const opts = { ...jobOptions(), jobId: `n${count++}`, ...maybe(2, { [pick(ON_FAILURE)]: true }) }
    side.ids.push(opts.jobId)
    const children =
      depth > 0 && below(3) > 0 ? Array.from({ length: 1 + below(2) }, () => node(depth - 1)) : undefined
    return { name: 'node', queueName: side.queue.name, data: {}, opts, children }
  }
  const added = (side, ...jobs) => jobs.map((job) => (side.ids.push(job?.id ?? 'absent'), job?.id))
  const someId = ({ ids }) => ids[Math.max(0, ids.length - 1 - below(12))]
  const onJob = (call) => async (side, note) => {
    const job = await side.queue.getJob(note(someId(side)))
    return job && call(job, note)
  }
  const onHeld = (call) => async (side, note) => {
    const [job] = side.held.splice(below(side.held.length || 1), 1)
    return job && (note(job.id), call(job, below(20) === 0 ? 'wrong' : 't', note))
  }
  const take = async (side) => {
    const job = await side.worker.getNextJob('t', { block: false })
    // The window of a rate limit is in real time, so the worker must ask again each time.
    side.worker.limitUntil = 0
    if (job) added(side, side.held.at(side.held.push(job) - 1))
    return job
  }
  const add = async (side, note) =>
    added(side, await side.queue.add('job', { text: 'é'.repeat(pick([1, 3000])) }, note(ownOptions())))
  const complete = onHeld((job, token) => job.moveToCompleted(pick([undefined, 0, { a: 1 }]), token, false))
  const calls = {
    add,
    addMore: add,
    take,
    takeMore: take,
    takeAgain: take,
    complete,
    completeMore: complete,
    addBulk: async (side, note) =>
      added(
        side,
        ...(await side.queue.addBulk(
          note([1, 2].map((data) => ({ name: 'bulk', data, opts: ownOptions() }))),
        )),
      ),
    addFlow: async (_, note) => void (await flows.add(note(node(2)))),
    addChild: async (side, note) => {
      const parentSide = pick(sides)
      const parent = { id: someId(parentSide), queue: parentSide.queue.qualifiedName }
      return added(
        side,
        await side.queue.add('child', {}, note({ parent, ...maybe(2, { [pick(ON_FAILURE)]: true }) })),
      )
    },
    fail: onHeld((job, token) => job.moveToFailed({ message: 'bad', name: 'Error', stack: 'here' }, token)),
    postpone: onHeld((job, token) => job.moveToDelayed(clock.now() + 1000 * below(9), token)),
    giveBack: onHeld(async (job, token) => (await job.moveToWait(token)) > 0),
    awaitChildren: onHeld((job, token) => job.moveToWaitingChildren(token)),
    extendLock: onJob((job) => job.extendLock(pick(['t', 'wrong']), HOUR_MS)),
    passTime: (_, note) => void clock.pass(note(pick([1000, 10_000, 70_000]))),
    promote: onJob((job) => job.promote()),
    retry: onJob((job, note) =>
      job.retry(note(pick(['failed', 'completed'])), { resetAttemptsMade: below(2) === 0 }),
    ),
    changeDelay: onJob((job) => job.changeDelay(1000 * below(9))),
    changePriority: onJob((job, note) => job.changePriority(note({ priority: below(3) }))),
    update: onJob(async (job) => [
      await job.updateData('x'.repeat(pick([1, 3000]))),
      await job.updateProgress(pick([5, { a: 1 }])),
    ]),
    log: onJob(async (job) => (below(6) === 0 ? job.clearLogs(below(2)) : job.log(`row ${count++}`))),
    remove: onJob((job, note) => job.remove(note({ removeChildren: below(2) === 0 }))),
    removeChildren: onJob((job) => job.removeUnprocessedChildren()),
    removeDependency: onJob((job) => job.parentKey && job.removeChildDependency()),
    removeDeduplication: onJob((job) => job.removeDeduplicationKey()),
    read: onJob(async (job) => {
      const { unprocessed, ...others } = await job.getDependencies()
      return [
        job,
        await job.getState(),
        unprocessed.toSorted(),
        others.processed,
        others.ignored,
        await job.getDependenciesCount(),
      ]
    }),
    readLogs: ({ queue, ids }, note) =>
      queue.getJobLogs(...note([someId({ ids }), below(2), pick([-1, 1]), below(2) === 0])),
    list: async ({ queue }, note) =>
      (await queue.getJobs(...note([[pick(STATES)], below(3), pick([-1, -2, 4]), below(2) === 0]))).map(
        ({ id }) => id,
      ),
    readQueue: ({ queue }) =>
      Promise.all([
        queue.getCountsPerPriority([0, 1, 2]),
        queue.getMetrics('completed'),
        queue.getMetrics('failed', 1, 2),
        queue.isMaxed(),
        queue.getDeduplicationJobId('d0'),
        queue.getJobSchedulers(),
      ]),
    schedule: async (side, note) => {
      const repeat = {
        ...pick([{ every: 20_000 }, { every: 7000, offset: 500 }, { pattern: '*/30 * * * * *' }]),
        ...maybe(3, { limit: 2 }),
      }
      return below(3) === 0
        ? side.queue.removeJobScheduler(note(`s${below(2)}`))
        : added(
            side,
            await side.queue.upsertJobScheduler(
              ...note([`s${below(2)}`, repeat, maybe(2, { data: { a: 1 }, opts: { priority: 2 } })]),
            ),
          )
    },
    manage: async ({ queue }, note) => {
      const [name, ...values] = note(
        pick([
          ['pause'],
          ['resume'],
          ['resume'],
          ['resume'],
          ['setGlobalConcurrency', 3],
          ['removeGlobalConcurrency'],
          ['removeRateLimitKey'],
          ['promoteJobs'],
          ['retryJobs', { state: pick(['failed', 'completed']) }],
          ['drain', below(2) === 0],
          ['clean', 5000, 0, pick(STATES.slice(0, 6))],
        ]),
      )
      // On Redis, a drain beside a scheduler's waiting job keeps the wrong id.
      if (name === 'drain' && (await queue.getJobSchedulersCount()) > 0) return undefined
      return queue[name](...values).then((answer) => (Array.isArray(answer) ? answer.toSorted() : answer))
    },
  }

  const eventsOf = async (side) => {
    const backend = side.queue.getBackend()
    await backend.publishEvent({ event: 'mark' }, 10_000)
    const [[, entries]] = await backend.readEvents(side.lastEvent, 1000)
    side.lastEvent = entries.at(-1)[0]
    return entries.slice(0, -1).map(([, fields]) => fields.slice(1).join(' '))
  }
  const history = []
  await Promise.all(sides.map(({ queue }) => queue.getVersion()))
  for (let step = 0; step < steps; step++, clock.pass(1)) {
    const [name, side, notes] = [pick(Object.keys(calls)), pick(sides), []]
    const call = async () => calls[name](side, (value) => (notes.push(value), value))
    const answer = await call().catch(({ message }) => message)
    const [events, counts] = await Promise.all([
      Promise.all(sides.map(eventsOf)),
      Promise.all(sides.map(({ queue }) => queue.getJobCounts())),
    ])
    // Redis goes through a job's children in no fixed order.
    if (name.startsWith('remove')) for (const some of events) some.sort()
    history.push(
      plain({ call: `${step} ${side.queue.name}.${name} ${JSON.stringify(notes)}`, answer, events, counts }),
    )
  }
  for (const { queue } of sides) await queue.obliterate({ force: true })
  await Promise.all([flows, ...sides.flatMap(({ queue, worker }) => [queue, worker])].map((it) => it.close()))
  return history
}
