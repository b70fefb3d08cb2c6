// Timers that a test's fake ones do not stop, whether those were turned on before this package was loaded or after.

import timers from 'node:timers'
import { scheduler } from 'node:timers/promises'
import { MessageChannel, type MessagePort } from 'node:worker_threads'

import { withoutAsyncContext } from './async-context'
import { keep, native, ROOT } from './native'

export type Cancel = () => void

const { setTimeout: startTimer, clearTimeout: stopTimer } = timers
const { nextTick } = process
const HAS_REAL_TIMERS = isReal(startTimer, 'setTimeout')
const HAS_REAL_TICKS = isReal(nextTick, 'nextTick')
/** Fakes replace the scheduler's own properties at most. Its timers are slow to cancel, so they are second best. */
const realScheduler = Object.getPrototypeOf(scheduler) as {
  wait?(delayMs: number, options: { ref: boolean; signal: AbortSignal }): Promise<void>
}

/** The callbacks of timers that do not hold the event loop. Node has only their numbers, so they hold no memory either. */
const unheld = new Map<number, () => void>()
let lastUnheld = 0
const callUnheld = native.weakCallback(
  keep((number: number): void => {
    const callback = unheld.get(number)
    unheld.delete(number)
    callback?.()
  }),
)

/** The fakes of jest, vitest and sinon have a clock. Others have lost their name. */
export function isReal(timer: { name: string }, name: string): boolean {
  return timer.name === name && !('clock' in timer)
}

/** Calls back once. Unless `holdsLoop` is set, it does not keep the process alive. */
export function after(delayMs: number, callback: () => void, holdsLoop: boolean = false): Cancel {
  // The time left to a deadline may be negative, of which Node warns.
  delayMs = Math.max(delayMs, 0)
  if (HAS_REAL_TIMERS || realScheduler.wait === undefined) {
    if (!holdsLoop) return startUnheld(delayMs, callback)
    const timer = startTimer(callback, delayMs)
    return (): void => stopTimer(timer)
  }
  const stopper = new AbortController()
  realScheduler.wait.call(scheduler, delayMs, { ref: holdsLoop, signal: stopper.signal }).then(
    (): unknown => stopper.signal.aborted || callback(),
    (): void => {},
  )
  return (): void => stopper.abort()
}

function startUnheld(delayMs: number, callback: () => void): Cancel {
  const number = ++lastUnheld
  const timer = withoutAsyncContext((): NodeJS.Timeout => startTimer(callUnheld, delayMs, number).unref())
  unheld.set(number, callback)
  return (): void => (unheld.delete(number), stopTimer(timer))
}

/** For a caller's `timeoutMs`. A test that winds its fake clock past that gets the timeout too. */
export function afterTimeout(timeoutMs: number | undefined, callback: () => void): Cancel | undefined {
  if (timeoutMs === undefined || timeoutMs === Infinity) return undefined
  const cancel = after(timeoutMs, callback, true)
  if (isReal(setTimeout, 'setTimeout')) return cancel
  const [fake, stopFake] = [setTimeout(callback, timeoutMs), clearTimeout]
  return (): void => (cancel(), stopFake(fake))
}

/** Resolves once timers and I/O have had their turn. */
export function nextTurn(): Promise<void> {
  return scheduler.yield()
}

/** Calls back once the promises that are ready have run, and those that they make ready. */
export function afterPromises(callback: () => void): void {
  if (HAS_REAL_TICKS) nextTick(callback)
  else void nextTurn().then(callback)
}

/** Keeps the process alive while it is on, and this copy of the package too. */
export class LoopHold {
  /** Bun needs the whole channel kept, and Deno a listener on the port. */
  #channel: MessageChannel | undefined
  #isOn = false

  set(isOn: boolean): void {
    if (isOn === this.#isOn) return
    this.#isOn = isOn
    const port: MessagePort & { root?: object } = (this.#channel ??= withoutAsyncContext(listenedChannel))
      .port1
    // Node keeps an open port, so what is awaited outlives `jest.resetModules()`.
    port.root = isOn ? ROOT : undefined
    if (isOn) port.ref()
    else port.unref()
  }
}

function listenedChannel(): MessageChannel {
  const channel = new MessageChannel()
  // No message ever comes. A function of ours would keep a test runner's context alive.
  channel.port1.on('message', channel.port1.start)
  return channel
}
