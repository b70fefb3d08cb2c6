// Writes a run's figures into the docs, so that none is ever copied by hand.

import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

import { drawChart } from './chart'
import { type Headline, headlinesOf } from './headlines'
import { markdownOf, printedTables, withSpread } from './report'

const DOCS = join(__dirname, '..', '..', 'docs')
/** A comment that names a table, and the paragraph after it. */
const MARKED_TABLE = /(<!-- bench: (.+) -->\n\n)(?:.+\n)+/g

/** Tables whose suites have not run stay as they are. */
export function writePage(machine: string, ratios: Map<string, number[]>): void {
  const [page, tables] = [join(DOCS, 'performance.md'), new Map(printedTables)]
  tables.set('Machine', `Measured on ${machine}.`)
  const headlines = headlinesOf(ratios, readFileSync(page, 'utf8'))
  if (headlines !== undefined) {
    const rowOf = (line: Headline): string[] => [line.label, line.peer, withSpread(line.ratios)]
    tables.set('Headlines', markdownOf([['work', 'peer', 'times as fast'], ...headlines.map(rowOf)]))
    writeFileSync(join(DOCS, 'speed.svg'), drawChart(headlines))
  }
  const renew = (old: string, marker: string, title: string): string =>
    tables.has(title) ? `${marker}${tables.get(title)}\n` : old
  writeFileSync(page, readFileSync(page, 'utf8').replaceAll(MARKED_TABLE, renew))
}
