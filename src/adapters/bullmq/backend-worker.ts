// The part of BullMQ's interface by which a worker takes jobs, holds them and gives its verdicts.

import { performance } from 'node:perf_hooks'

import type { MinimalJob, MoveToDelayedOpts, MoveToWaitingChildrenOpts, RetryJobOpts } from 'bullmq'

import { after, nextTurn } from '../../runtime/timers'
import { BackendReaders } from './backend-readers'
import { type Finish, finishJob, noteIfDrained, type Retention } from './finishing'
import { INDEX, type Outcome } from './layout'
import { extendLock, hasDeadHolder, heldJob, recoverStalled } from './locks'
import {
  applyUpdates,
  giveBack,
  moveToDelayed,
  moveToWaitingChildren,
  retryActive,
  type Updates,
} from './moving'
import type { Entry, Queue } from './queue'
import { isHeldBack, type Taken, takeJob } from './taking'
import { DEATH_CHECK_MS } from './waiting'

type Finished = Promise<{ result: Taken | []; finishedOn: number }>

/** BullMQ asks again at once after a failed take. */
const PAUSE_AFTER_FAILURE_MS = 500
const MOST_UNTOLD_STALLS = 10_000

export abstract class BackendWorker extends BackendReaders {
  #nextDeathCheckAt = 0
  /** A Worker hears of stalled jobs only when it asks. */
  #untoldStalls: string[] = []

  async waitForJob(timeoutSeconds: number): Promise<{ member: string; score: number } | null> {
    const hasNews = await this.waiter.forJob(1000 * timeoutSeconds, !this.settings.skipStalledCheck)
    this.#nextDeathCheckAt = 0
    // A time to come keeps a worker that is pausing or closing from one more take.
    if (hasNews === undefined) return { member: '1', score: Date.now() + 1000 * this.maximumBlockTimeout }
    return hasNews ? { member: '0', score: 0 } : null
  }

  async moveToActive(token: string, workerName?: string): Promise<Taken> {
    try {
      const take = (queue: Queue): Taken => takeJob(queue, token, this.settings, workerName)
      const checks = this.#isDeathCheckDue()
      const taken = await this.access.run((queue: Queue): Taken | undefined =>
        checks && hasDeadHolder(queue) ? undefined : take(queue),
      )
      // As over a socket, whoever has added the job hears of that before it starts.
      await nextTurn()
      return taken ?? (await this.#recover(true), await this.access.run(take))
    } catch (error) {
      if (this.closing === undefined)
        await new Promise((resolve: (value: void) => void): unknown =>
          after(PAUSE_AFTER_FAILURE_MS, resolve, true),
        )
      throw error
    }
  }

  moveToCompleted(
    job: MinimalJob,
    result: unknown,
    retention: Retention,
    token: string,
    takesNext: boolean,
  ): Finished {
    return this.#finish(
      finishOf(job, 'completed', JSON.stringify(result) ?? 'null', retention, token),
      takesNext,
    )
  }

  moveToFailed(
    job: MinimalJob,
    reason: string,
    retention: Retention,
    token: string,
    takesNext: boolean,
    updates?: Updates,
  ): Finished {
    return this.#finish(finishOf(job, 'failed', `${reason ?? ''}`, retention, token, updates), takesNext)
  }

  moveToDelayed(
    id: string,
    from: number,
    delayMs: number,
    token: string = '0',
    options: MoveToDelayedOpts = {},
  ): Promise<Taken | []> {
    if (options.fetchNext) this.#recoverIfDue()
    return this.access.run((queue: Queue): Taken | [] => {
      const job = heldJob(queue, id, token, 'moveToDelayed')
      applyUpdates(job, options.fieldsToUpdate)
      moveToDelayed(queue, job, from, delayMs, !options.skipAttempt)
      const next = options.fetchNext ? this.#takeNext(queue, token) : undefined
      return next?.[0] || next?.[2] ? next : []
    })
  }

  moveToWaitingChildren(
    id: string,
    token: string,
    options: MoveToWaitingChildrenOpts = {},
  ): Promise<boolean> {
    return this.access.run((queue: Queue): boolean => moveToWaitingChildren(queue, id, token, options))
  }

  moveJobFromActiveToWait(id: string, token?: string): Promise<number> {
    return this.access.run((queue: Queue): number => giveBack(queue, id, token))
  }

  retryJob(id: string, isLifo: boolean, token?: string, options: RetryJobOpts = {}): Promise<void> {
    return this.access.run((queue: Queue): void =>
      retryActive(queue, id, isLifo, token, options.fieldsToUpdate),
    )
  }

  extendLock(id: string, token: string, durationMs: number): Promise<number> {
    return this.access.run((queue: Queue): number => Number(extendLock(queue, id, token, durationMs)))
  }

  extendLocks(ids: string[], tokens: string[], durationMs: number): Promise<string[]> {
    return this.access.run((queue: Queue): string[] =>
      ids.filter((id: string, index: number): boolean => !extendLock(queue, id, tokens[index], durationMs)),
    )
  }

  async moveStalledJobsToWait(): Promise<string[]> {
    await this.#recover(false)
    return this.#untoldStalls.splice(0)
  }

  #finish(finish: Finish, takesNext: boolean): Finished {
    if (takesNext) this.#recoverIfDue()
    return this.access.run((queue: Queue): Awaited<Finished> => {
      finishJob(queue, finish, this.settings)
      const result = takesNext ? this.#takeNext(queue, finish.token) : undefined
      if (result === undefined) noteIfDrained(queue)
      return { result: result ?? [], finishedOn: finish.finishedOn }
    })
  }

  /** Undefined if there is neither a job nor a time to wait for. */
  #takeNext(queue: Queue, token: string): Taken | undefined {
    const taken = takeJob(queue, token, this.settings, this.settings.name)
    return taken.some(Boolean) || isHeldBack(queue.header) ? taken : undefined
  }

  /** For a worker that always gets its next job with a verdict, and so never asks for one. */
  #recoverIfDue(): void {
    if (!this.#isDeathCheckDue()) return
    this.access
      .run(hasDeadHolder)
      .then((isSo: boolean): unknown => isSo && this.#recover(true))
      .catch((): void => {})
  }

  #isDeathCheckDue(): boolean {
    if (this.settings.skipStalledCheck || performance.now() < this.#nextDeathCheckAt) return false
    this.#nextDeathCheckAt = performance.now() + DEATH_CHECK_MS
    return true
  }

  async #recover(isForDeadOnly: boolean): Promise<void> {
    const step = (queue: Queue, page: Entry[]): string[] =>
      recoverStalled(
        queue,
        page,
        this.settings.maxStalledCount ?? 1,
        isForDeadOnly || this.client.store?.wasHeldUp === true,
      )
    for await (const ids of this.access.pages(INDEX.active, { reverse: true }, step))
      if (this.#untoldStalls.length < MOST_UNTOLD_STALLS) this.#untoldStalls.push(...ids)
  }
}

function finishOf(
  { id, opts }: MinimalJob,
  outcome: Outcome,
  value: string,
  retention: Retention,
  token: string,
  updates?: Updates,
): Finish {
  return {
    id: id as string,
    token,
    outcome,
    value,
    attempts: opts.attempts ?? 0,
    retention,
    finishedOn: Date.now(),
    updates,
  }
}
