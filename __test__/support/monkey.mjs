// Random calls on all of the public interface. Most arguments are right, so that the calls get somewhere; the rest
// are wrong, closed, detached or forged. Paths are relative, and every name starts with the prefix.

import assert from 'node:assert/strict'

import { AppendLog, BlobStore, BStack, Handle, PathTree, SharedArena, SharedCache } from 'bytekeel'

import { idOf, KIB, MIB, seeded } from './common.mjs'

const STORE = { open: 'path io', openSync: 'path io' }
const FILE_BACKED = { refresh: '', stats: '', flush: '', flushSync: '' }

/** For each kind of object, the kinds of its methods' arguments. An object's kind is known by its first method. */
const STATICS = new Map([
  [SharedArena, { create: 'name arena', attach: 'name', open: 'name arena', heap: 'arena', remove: 'name' }],
  [SharedCache, { open: 'name cache', remove: 'name' }],
  [Handle, { from: 'handle', fromBytes: 'bytes' }],
  ...[AppendLog, BlobStore, PathTree].map((Store) => [Store, STORE]),
  [BStack, { open: 'path', openSync: 'path' }],
])
const METHODS = [
  {
    reserve: 'size',
    append: 'bytes readers',
    appendWhenReady: 'bytes wait',
    resolve: 'handle',
    resolveInto: 'handle target',
    view: 'handle',
    acknowledge: 'handle',
    cleanup: '',
    channel: 'name channel',
    channels: '',
    removeChannel: 'name',
    stats: '',
    chunks: '',
  },
  {
    trySend: 'bytes',
    send: 'bytes wait',
    sendHandle: 'handle wait',
    sendMany: 'many wait',
    consume: 'handler consuming',
    batches: 'batching',
    stats: '',
    messages: 'lending',
    handles: 'signal',
    receive: 'wait',
    tryReceive: '',
    length: '',
  },
  {
    tryLock: 'name',
    lock: 'name handler wait',
    fetch: 'key loader wait',
    get: 'key',
    getMany: 'keys',
    setMany: 'entries',
    has: 'key',
    set: 'key bytes entry',
    add: 'key bytes entry',
    compareAndSet: 'key bytes bytes entry',
    delete: 'key',
    increment: 'key size entry',
    ttl: 'key',
    touch: 'key size',
    keys: 'prefix',
    clear: 'prefix',
    size: '',
    stats: '',
  },
  { commit: 'size', abort: '', bytes: '' },
  { toBytes: '', equals: 'handle', isExpired: 'size', toString: '', ageMs: '' },
  {
    follow: 'from',
    put: 'bytes',
    putMany: 'many',
    append: 'bytes',
    writable: '',
    read: 'address',
    records: 'from',
    trim: 'address',
    trimSync: 'address',
    ...FILE_BACKED,
  },
  {
    peek: 'size',
    push: 'bytes',
    pushSync: 'bytes',
    pop: 'size',
    popSync: 'size',
    get: 'size size',
    length: '',
    refresh: '',
  },
  {
    ids: '',
    write: 'id bytes',
    writeSync: 'id bytes',
    read: 'id',
    readSync: 'id',
    readInto: 'id target',
    readIntoSync: 'id target',
    delete: 'id',
    has: 'id',
    size: '',
    ...FILE_BACKED,
  },
  {
    snapshot: '',
    longestPrefix: 'key',
    get: 'key',
    getMany: 'many',
    compact: '',
    has: 'key',
    put: 'key bytes',
    delete: 'key',
    batch: 'batch',
    rename: 'key key',
    entries: 'range',
    keys: 'range',
    list: 'key',
    count: 'key',
    deletePrefix: 'key',
    renamePrefix: 'key key',
    checkpoint: '',
    backup: 'path',
    size: '',
    ...FILE_BACKED,
  },
  {
    longestPrefix: 'key',
    get: 'key',
    getMany: 'many',
    has: 'key',
    entries: 'range',
    keys: 'range',
    list: 'key',
    count: 'key',
    size: '',
    release: '',
  },
  { release: '', bytes: '' },
  { next: '', return: '' },
  { cork: '', write: 'bytes', end: '', destroy: '', uncork: '' },
]
const MOST_OBJECTS = 24
const TRAP = Object.assign(new Error('thrown by an argument'), { code: 'TRAP' })

export class Monkey {
  /** The calls that returned, and by their codes those that failed. */
  outcomes = { returned: 0 }
  #objects = []
  #handles = []
  #buffers = [Buffer.alloc(8)]
  #addresses = [0]
  #impostors = new WeakSet()
  #isDone = false
  #below
  #prefix

  constructor(prefix, seed) {
    this.#prefix = prefix
    this.#below = seeded(seed)
  }

  async run(calls) {
    for (let count = 0; count < calls; count++) {
      this.#call()
      if (this.#below(20) === 0) await new Promise(setImmediate)
    }
  }

  async closeAll() {
    this.#isDone = true
    await Promise.all(this.#objects.splice(0).map((object) => this.#end(object)))
  }

  #call() {
    const target =
      this.#objects.length > 0 && this.#below(12) > 0
        ? this.#pick(this.#objects)
        : this.#pick([...STATICS.keys()])
    if (this.#below(60) === 0) return this.#end(target)
    const [name, kinds] = this.#pick(Object.entries(STATICS.get(target) ?? methodsOf(target)))
    const args = kinds
      .split(' ')
      .map((kind) => (this.#below(6) === 0 ? this.#wrong(target) : this.#right(kind, target)))
    const self = this.#below(50) === 0 ? this.#wrong(target) : target
    // Such an object throws by itself, and Node's streams have their own checks.
    const mayLackCode = self !== target || 'cork' in target || args.some((arg) => this.#impostors.has(arg))
    const call = () => (typeof target[name] === 'function' ? target[name].apply(self, args) : target[name])
    return this.#attempt(call, (result) => this.#keep(result), mayLackCode)
  }

  #attempt(call, keep, mayLackCode = false) {
    const judge = (error) => {
      const code = error.name === 'AbortError' ? 'ABORT_ERR' : (error.code ?? error.name)
      const isExpected =
        /^(ERR_[A-Z_]+|ABORT_ERR|TRAP)$/.test(code) || (mayLackCode && /^(Type|Range)Error$/.test(code))
      // A backup may be cut short by a close, and its folder be opened later.
      const isDamage = code === 'ERR_CORRUPT' && !error.message.includes('a backup that was not finished')
      assert(isExpected && !isDamage && !/internal error|Node-API/.test(error.message), error)
      this.outcomes[code] = (this.outcomes[code] ?? 0) + 1
    }
    try {
      const result = call()
      return result instanceof Promise ? result.then(keep, judge) : keep?.(result)
    } catch (error) {
      return judge(error)
    }
  }

  #keep(result) {
    this.outcomes.returned++
    const remember = (list) => list.push(result) > MOST_OBJECTS && list.splice(this.#below(list.length), 1)[0]
    if (typeof result === 'number') remember(this.#addresses)
    if (
      typeof result !== 'object' ||
      result === null ||
      this.#impostors.has(result) ||
      this.#objects.includes(result)
    )
      return
    if (result instanceof Handle) remember(this.#handles)
    if (Buffer.isBuffer(result)) return void remember(this.#buffers)
    if (methodsOf(result) === undefined) return
    result.on?.('error', () => {})
    const evicted = this.#isDone ? result : remember(this.#objects)
    if (evicted) this.#end(evicted)
  }

  #end(object) {
    const name =
      this.#pick(['close', 'closeSync', 'end'].filter((ending) => ending in object)) ?? Symbol.dispose
    return this.#attempt(() => object[name]?.())
  }

  #impostor(object) {
    this.#impostors.add(object)
    return object
  }

  #right(kind, target) {
    const makers = {
      name: () => `${this.#prefix}.${this.#below(3)}`,
      path: () => `${this.#below(10) > 0 ? (target.name ?? 'backup') : 'mixed'}${this.#below(3)}`,
      arena: () => ({
        chunkSize: 64 * KIB,
        maxChunks: 8,
        decayMs: this.#below(9),
        ttlMs: 1 + this.#below(50),
      }),
      cache: () => ({
        maxBytes: MIB,
        evict: this.#pick([undefined, true, false]),
        valueEncoding: this.#pick(['buffer', 'buffer', 'utf8', 'json', 'v8']),
      }),
      channel: () => ({
        valueEncoding: this.#pick([undefined, 'buffer', 'utf8', 'json', 'v8']),
        ttlMs: this.#pick([undefined, 1 + this.#below(50), Infinity]),
      }),
      entry: () => this.#pick([undefined, { ttlMs: 1 + this.#below(20) }]),
      keys: () => Array.from({ length: this.#below(4) }, makers.key),
      entries: () => makers.keys().map((key) => [key, makers.bytes(), makers.entry()]),
      prefix: () => ({ prefix: makers.key() }),
      loader: () => this.#pick([makers.bytes, makers.handler()]),
      io: () =>
        this.#pick([{}, {}, { readOnly: true }, { io: 'threads' }, { direct: false }, { shared: true }]),
      bytes: () =>
        this.#pick([
          '',
          'é',
          this.#pick(this.#buffers),
          Buffer.alloc(this.#below(100 * KIB)),
          new Float64Array(3),
          new SharedArrayBuffer(24),
        ]),
      target: () => (this.#below(4) > 0 ? Buffer.alloc(100 * KIB) : this.#pick(this.#buffers)),
      handle: () => this.#pick(this.#handles),
      size: () => this.#below(this.#pick([10, 100 * KIB])),
      address: () => this.#pick(this.#addresses),
      from: () => ({ from: this.#pick(this.#addresses) }),
      readers: () => ({ readers: 1 + this.#below(2) }),
      wait: () => this.#pick([{}, { timeoutMs: this.#below(3) }, { signal: AbortSignal.abort() }]),
      signal: () => this.#pick([{}, { signal: AbortSignal.abort() }]),
      many: () => Array.from({ length: this.#below(4) }, makers.bytes),
      lending: () => ({ reuse: this.#below(2) > 0, ...makers.signal() }),
      batching: () => ({ maxMessages: 1 + this.#below(3), ...makers.lending() }),
      handler: () => this.#pick([() => {}, async () => assert(false, TRAP), () => this.#end(target)]),
      consuming: () => ({
        concurrency: 1 + this.#below(3),
        endWithSenders: this.#below(2) > 0,
        onDead: makers.handler(),
        reuse: this.#below(2) > 0,
        retryDelayMs: this.#pick([undefined, this.#below(3), () => this.#pick([1, -1, 'soon'])]),
        attemptTimeoutMs: this.#pick([undefined, 1 + this.#below(3)]),
      }),
      id: () => idOf(this.#below(4)),
      key: () =>
        this.#pick(['', 'a', 'a/', `a/${this.#below(50)}`, `b/${this.#below(50)}`, Buffer.of(0xff, 0)]),
      range: () => ({ [this.#pick(['prefix', 'gt', 'lte'])]: makers.key(), reverse: this.#below(2) > 0 }),
      batch: () =>
        ['check', 'put', 'del'].slice(this.#below(2)).map((type) => ({
          type,
          key: makers.key(),
          value: this.#below(6) > 0 ? makers.bytes() : this.#pick([null, 7, detach(new Uint8Array(24))]),
        })),
    }
    return makers[kind]?.()
  }

  #wrong(target) {
    const sabotage = () =>
      this.#pick([
        () => this.#end(target),
        () => detach(this.#pick(this.#buffers)),
        () => assert(false, TRAP),
      ])()
    const makers = [
      () =>
        this.#pick([
          undefined,
          null,
          true,
          1n,
          Symbol('wrong'),
          [],
          [[]],
          {},
          () => {},
          Object.create(null),
          new Date(),
        ]),
      () => this.#pick([-1, -0, 0.5, NaN, Infinity, 2 ** 31, 2 ** 32, 2 ** 53, 1e300]),
      () => this.#prefix + this.#pick(['\0', '\ud800', 'x'.repeat(9000), 'é'.repeat(MIB)]),
      () => this.#pick(this.#objects),
      () => this.#impostor(Object.create(Object.getPrototypeOf(this.#pick(this.#objects) ?? {}))),
      () => detach(new Uint8Array(24)),
      () => detach(new DataView(new ArrayBuffer(24), 8)),
      () => shrunk(),
      () =>
        this.#impostor(
          Object.defineProperties(new Uint8Array(24), { length: { value: MIB }, byteLength: { value: MIB } }),
        ),
      () => this.#impostor(new Proxy(this.#pick([Buffer.alloc(24), {}, []]), {})),
      () => this.#impostor(revoked()),
      () => ({
        ...this.#pick(this.#handles),
        [this.#pick(['pageId', 'offset', 'size', 'generation', 'timestamp'])]: this.#pick([
          0,
          8,
          2 ** 31,
          2 ** 32 - 8,
          -1,
        ]),
      }),
      () => ({
        [this.#pick([
          'readers',
          'signal',
          'from',
          'limit',
          'io',
          'cacheBytes',
          'buffers',
          'shared',
          'busyTimeoutMs',
          'ttlMs',
          'unknown',
        ])]: this.#pick([-1, NaN, 2 ** 64, {}, null, '']),
      }),
      () =>
        Object.defineProperty({}, this.#pick(['readers', 'timeoutMs', 'from', 'prefix', 'pageId']), {
          enumerable: true,
          get: () => void sabotage(),
        }),
    ]
    return this.#pick(makers)()
  }

  #pick(list) {
    return list[this.#below(Math.max(list.length, 1))]
  }
}

function methodsOf(object) {
  return METHODS.find((methods) => typeof object[Object.keys(methods)[0]] === 'function')
}

function detach(bytes) {
  try {
    structuredClone(undefined, { transfer: [bytes.buffer] })
  } catch {
    // Pooled memory cannot be.
  }
  return bytes
}

/** A view that has come to lie outside its buffer. */
function shrunk() {
  const memory = new ArrayBuffer(MIB, { maxByteLength: MIB })
  const bytes = new Uint8Array(memory, KIB, 100 * KIB)
  memory.resize(0)
  return bytes
}

function revoked() {
  const { proxy, revoke } = Proxy.revocable({}, {})
  revoke()
  return proxy
}
