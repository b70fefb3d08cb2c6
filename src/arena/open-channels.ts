// The channels that one opener has open, with one object for each name and encoding.

import { checkName } from '../runtime/arguments'
import { native } from '../runtime/native'
import type { ValueEncoding } from '../runtime/value-encodings'
import { warnOfIgnoredOptions } from '../runtime/warnings'
import { ArenaChannel, ChannelEnds } from './arena-channel'
import type { ChannelOptions } from './channel'
import { Codec } from './codec'
import { Endpoint } from './endpoint'
import type { Opener } from './opener'
import { DEFAULT_CHANNEL_CAPACITY } from './options'

interface Opened {
  ends: ChannelEnds
  byEncoding: Partial<Record<ValueEncoding, ArenaChannel>>
}

export class OpenChannels {
  readonly #opener: Opener
  readonly #byName = new Map<string, Opened>()

  constructor(opener: Opener) {
    this.#opener = opener
  }

  open(name: string, options: ChannelOptions): ArenaChannel {
    const { ends, byEncoding } = this.#byName.get(name) ?? this.#openAnew(checkName(name), options)
    const { valueEncoding = 'buffer', ttlMs } = options
    if (ttlMs !== undefined) {
      const { id, subject } = ends.endpoint
      warnOfIgnoredOptions(subject, ['ttlMs'], options, { ttlMs: native.channelTtlMs(id) })
    }
    return (byEncoding[valueEncoding] ??= new ArenaChannel(
      ends,
      valueEncoding === 'buffer' ? undefined : new Codec(valueEncoding),
    ))
  }

  #openAnew(name: string, { capacity = DEFAULT_CHANNEL_CAPACITY, ttlMs }: ChannelOptions): Opened {
    const forget = (): void => void this.#byName.delete(name)
    const opened = {
      ends: new ChannelEnds(new Endpoint(this.#opener, name, capacity, ttlMs, forget)),
      byEncoding: {},
    }
    this.#byName.set(name, opened)
    return opened
  }
}
