// The errors that BullMQ expects of a backend, by its own codes and in its own words, since programs test those.

import type { Job } from './job'
import type { State } from './layout'
import type { Queue } from './queue'

export const MISSING_PARENT = -5
export const PARENT_IS_TAKEN = -7

export function refusal(code: number, message: string): Error {
  return Object.assign(new Error(message), { code })
}

export function existingJob(queue: Queue, id: string, command: string): Job {
  const job = queue.job(id)
  if (job === undefined) throw refusal(-1, `Missing key for job ${id}. ${command}`)
  return job
}

export function jobIn(state: State, job: Job, command: string): Job {
  if (job.fields.state !== state) throw refusal(-3, `Job ${job.id} is not in the ${state} state. ${command}`)
  return job
}

export function parentRefusal(code: number, parentKey: string | undefined, command: string): Error {
  const what =
    code === MISSING_PARENT
      ? `Missing key for parent job ${parentKey}`
      : `The parent job ${parentKey} cannot be replaced`
  return refusal(code, `${what}. ${command}`)
}

/** BullMQ does not try a job again after an error of this name. */
export function failedChildRefusal({ id }: Job, command: string): Error {
  const message = `Cannot complete job ${id} because it has at least one failed child. ${command}`
  return Object.assign(refusal(-9, message), { name: 'UnrecoverableError' })
}
