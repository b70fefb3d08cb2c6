// The channel from Rust, with both sides polling, beside iceoryx2.

import type { Context } from '../context'
import { printRates } from '../report'
import { figuresFrom } from '../rust'

export function polling({ scorecard, rounds }: Context): void {
  const times = figuresFrom(
    ['--manifest-path=bench/polling/Cargo.toml', '--target-dir=target/polling'],
    [rounds],
  )
  const [channel, iceoryx2] = [0, 1].map((side: number): number[] =>
    times.filter((_: number, index: number): boolean => index % 2 === side),
  )
  scorecard.compare('polled round trip: channel / iceoryx2, time', channel, iceoryx2, { atMost: 1 })
  printRates('Polled round trip of 64 B, from Rust', 'µs', { 'two threads': { channel, iceoryx2 } })
}
