// A seeded history of several processes, checked for linearizability key by key.

import test from 'ava'
import { SharedCache } from 'bytekeel'

import { MIB, seeded, until } from '../support/common.mjs'
import { inProcess } from '../support/processes.mjs'
import { scratchCache } from '../support/scratch.mjs'
import { SEED } from '../support/soak.mjs'

const PROCESSES = 3

/** Each value is its own unique number, repeated. Some are long enough to be split. */
async function record(name, self, seed, count) {
  const [cache, below, calls] = [
    SharedCache.open(name, { valueEncoding: 'utf8' }),
    seeded(`${seed} ${self}`),
    [],
  ]
  const valueOf = (id) => `${id} `.repeat([1, 30, 30, 900][id % 4])
  const now = () => Number(process.hrtime.bigint() / 100n)
  const seen = []
  cache.increment('ready')
  await until(() => Number(cache.get('ready')) === count)
  for (let step = 1; step <= 30_000; step++) {
    const [key, id] = [below(6), step * count + self]
    const kind =
      key < 2
        ? ['increment', 'increment', 'increment', 'get', 'delete'][below(5)]
        : ['get', 'get', 'set', 'add', 'swap', 'delete', 'touch'][below(7)]
    const [start, expected] = [now(), seen[key] ?? -1]
    let result = {
      get: () => cache.get(`${key}`),
      set: () => cache.set(`${key}`, valueOf(id)),
      add: () => cache.add(`${key}`, valueOf(id)),
      swap: () => cache.compareAndSet(`${key}`, expected < 0 ? '' : valueOf(expected), valueOf(id)),
      delete: () => cache.delete(`${key}`),
      touch: () => cache.touch(`${key}`, Infinity),
      increment: () => cache.increment(`${key}`),
    }[kind]()
    const end = now() + 1
    if (typeof result === 'string') {
      assert(key < 2 || result === valueOf(parseInt(result)), 'a torn value')
      seen[key] = result = parseInt(result)
    }
    calls.push({ key, kind, id, expected, result, start, end })
    // This keeps entries on the move, or being evicted.
    cache.set(`filler ${below(cache.options.evict ? 9999 : 300)}`, 'x'.repeat(2000))
  }
  return calls
}

/** The state after a call, or false if the call could not have given its result in this state. */
function apply(state, { kind, id, expected, result }) {
  const isPresent = state !== undefined
  if (kind === 'set') return id
  if (kind === 'get') return result === state && state
  if (kind === 'increment') return result === (state ?? 0) + 1 && result
  if (kind === 'add' || kind === 'swap')
    return result === (kind === 'add' ? !isPresent : state === expected) && (result ? id : state)
  return result === isPresent && (kind === 'delete' ? undefined : state)
}

/** Searches the orders that real time allows. With `mayEvict`, the key may vanish before any call. */
function isLinearizable(byProcess, mayEvict) {
  let frontier = new Map([['', { places: byProcess.map(() => 0), state: undefined }]])
  for (let left = byProcess.flat().length; left > 0; left--) {
    const next = new Map()
    for (const { places, state } of frontier.values()) {
      const heads = places.map((place, process) => byProcess[process][place])
      const firstEnd = Math.min(...heads.map((call) => call?.end ?? Infinity))
      for (const [process, call] of heads.entries()) {
        if (call === undefined || call.start > firstEnd) continue
        for (const after of [state, mayEvict ? undefined : state].map((before) => apply(before, call))) {
          const moved = places.with(process, places[process] + 1)
          if (after !== false) next.set(`${moved} ${after}`, { places: moved, state: after })
        }
      }
    }
    if ((frontier = next).size === 0) return false
  }
  return true
}

test('the checker refuses a stale read, and allows a lost key only under eviction', (t) => {
  const writes = [1, 2].map((id) => ({ kind: 'set', id, start: 10 * id, end: 10 * id + 1 }))
  const reading = (result, start) => [writes, [{ kind: 'get', result, start, end: 40 }]]
  const verdicts = [reading(1, 15), reading(1, 30), reading(undefined, 30)].map((it) =>
    [false, true].map((mayEvict) => isLinearizable(it, mayEvict)),
  )
  t.deepEqual(verdicts, [
    [true, true],
    [false, false],
    [false, true],
  ])
})

for (const evict of [false, true]) {
  test.serial(
    `the calls of ${PROCESSES} processes are linearizable (evict: ${evict}, seed ${SEED})`,
    async (t) => {
      const cache = scratchCache(t, { maxBytes: MIB, evict })
      const recorders = Array.from({ length: PROCESSES }, (_, self) =>
        inProcess(t, record, [cache.name, self, SEED, PROCESSES]),
      )
      const histories = await Promise.all(recorders.map((recorder) => recorder.result()))
      for (let key = 0; key < 6; key++)
        t.true(
          isLinearizable(
            histories.map((calls) => calls.filter((call) => call.key === key)),
            evict,
          ),
          `key ${key}`,
        )
      t.is(cache.stats().evictions > 0, evict)
    },
  )
}
