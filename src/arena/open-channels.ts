// The channels that one opener has open, with one object for each name and encoding.

import { checkName } from '../runtime/arguments'
import { BytekeelError } from '../runtime/errors'
import { native } from '../runtime/native'
import type { ValueEncoding } from '../runtime/value-encodings'
import { warnOfIgnoredOptions } from '../runtime/warnings'
import { ArenaChannel, ChannelEnds } from './arena-channel'
import type { ChannelOptions } from './channel'
import { codecFor } from './codec'
import { Endpoint } from './endpoint'
import type { Opener } from './opener'
import { DEFAULT_CHANNEL_CAPACITY } from './options'
import { Requester } from './requester'

interface Opened {
  ends: ChannelEnds
  byEncoding: Partial<Record<ValueEncoding, ArenaChannel>>
}

export class OpenChannels {
  readonly #opener: Opener
  readonly #requester: Requester
  readonly #byName = new Map<string, Opened>()

  constructor(opener: Opener) {
    this.#opener = opener
    this.#requester = new Requester(opener)
  }

  open(name: string, options: ChannelOptions): ArenaChannel {
    const { ends, byEncoding } = this.#byName.get(name) ?? this.#openAnew(checkName(name), options)
    const { valueEncoding = 'buffer', ttlMs } = options
    if (ttlMs !== undefined) {
      const { id, subject } = ends.endpoint
      warnOfIgnoredOptions(subject, ['ttlMs'], options, { ttlMs: native.channelTtlMs(id) })
    }
    return (byEncoding[valueEncoding] ??= new ArenaChannel(ends, codecFor('channel', valueEncoding)))
  }

  #openAnew(name: string, { capacity = DEFAULT_CHANNEL_CAPACITY, ttlMs }: ChannelOptions): Opened {
    const id = native.openChannel(this.#opener.id, name, capacity, ttlMs)
    const endpoint = new Endpoint(this.#opener, id, `channel ${JSON.stringify(name)}`, (): void => {
      this.#byName.delete(name)
      const fate = endpoint.isOpen ? 'was removed' : 'is closed'
      this.#requester.rejectAll(new BytekeelError('ERR_CLOSED', `${endpoint.subject} ${fate}`), endpoint)
    })
    const opened = { ends: new ChannelEnds(endpoint, this.#requester), byEncoding: {} }
    this.#byName.set(name, opened)
    return opened
  }
}
