// The ratios that stand for the whole benchmark.

export interface Headline {
  label: string
  peer: string
  /** Round by round. */
  ratios: number[]
}

/** Each one's name in the scorecard, and its label. */
const HEADLINES: [work: RegExp, label: string][] = [
  [/^256 B: messages \/ child.send/, 'send, 256 B'],
  [/^256 B: consume \//, 'consume, 256 B'],
  [/^256 B: batches \//, 'sendMany, 256 B'],
  [/^4 KiB: batches \//, 'sendMany, 4 KiB'],
  [/^1 MiB: batches \//, 'sendMany, 1 MiB'],
  [/^64 callers: append \//, 'log, 64 callers'],
  [/^put \+ flushSync \//, 'log, one caller'],
  [/^put, 4 KiB \//, 'log, streaming 4 KiB'],
  [/^replay \//, 'log, replay'],
  [/^tree: get \//, 'tree, get'],
  [/^tree: load \//, 'tree, load'],
  [/^tree: scan \//, 'tree, scan'],
  [/^tree: list \//, 'tree, list'],
  [/^tree: 64 callers \//, 'tree, 64 callers'],
]

/** Undefined unless all their suites have run. */
export function headlinesOf(ratios: Map<string, number[]>): Headline[] | undefined {
  const headlines = HEADLINES.flatMap(([pattern, label]: [RegExp, string]): Headline[] => {
    const found = [...ratios].find(([work]: [string, number[]]): boolean => pattern.test(work))
    return found === undefined ? [] : [{ label, peer: found[0].split(' / ')[1], ratios: found[1] }]
  })
  return headlines.length === HEADLINES.length ? headlines : undefined
}
