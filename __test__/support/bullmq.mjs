// BullMQ's classes on our backend, for tests and for their child processes.

import { createBytekeelBackend } from 'bytekeel/bullmq'

/** Older versions have no withBackend(). */
export async function ourClasses(version = 'bullmq') {
  const bullmq = await import(version)
  const bound = (name) =>
    function (...values) {
      return new bullmq[name](...values, createBytekeelBackend)
    }
  return Object.fromEntries(
    ['Queue', 'Worker', 'QueueEvents', 'FlowProducer'].map((name) => [name, bound(name)]),
  )
}

export function closedAfter(t, object) {
  t.teardown(() => object.close(true))
  return object
}
