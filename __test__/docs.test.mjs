// The README, the pages and the doc comments, against the product.

import fs from 'node:fs'
import { dirname, join } from 'node:path'

import test from 'ava'
import ts from 'typescript'

import { ROOT } from './support/processes.mjs'
import { run, scratchProject } from './support/programs.mjs'
import { scratchName } from './support/scratch.mjs'

const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  ...fs
    .readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
]
const FRAMEWORKS = [
  'abstract-level',
  'bullmq',
  'classic-level',
  'express',
  'express-rate-limit',
  'express-session',
  'keyv',
  'socket.io',
  'socket.io-adapter',
  '@redis/client',
]
/** Set by scripts/platforms/other-runtimes.mjs. */
const RUNTIME = JSON.parse(process.env.DOCS_RUNTIME ?? 'null') ?? [process.execPath]
const textOf = (page) => fs.readFileSync(join(ROOT, page), 'utf8')
/** JavaScript, and the shell blocks that use the installed package. The others name the repository's own scripts. */
const blocksOf = (page) =>
  [...textOf(page).matchAll(/^```(js|sh)\n(.*?)^```/gms)].filter(
    ([, kind, code]) => kind === 'js' || code.startsWith('npx bytekeel'),
  )

// A page's blocks run in order, in one folder. A comment after a console.log is what that prints.
for (const page of PAGES.filter((page) => blocksOf(page).length > 0)) {
  test(`the code in ${page} runs, and prints what it says`, async (t) => {
    const [cwd, name] = [scratchProject(t, ...FRAMEWORKS), scratchName(t)]
    // Deno imports only what is named here.
    const dependencies = Object.fromEntries(['bytekeel', ...FRAMEWORKS].map((it) => [it, '*']))
    fs.writeFileSync(join(cwd, 'package.json'), JSON.stringify({ dependencies }))
    for (const [, kind, written] of blocksOf(page)) {
      const code = written.replaceAll(/\bdemo\b/g, name)
      const command = 'npx() { shift; "$NODE" node_modules/bytekeel/dist/src/cli/main.js "$@"; }'
      if (kind === 'js') fs.writeFileSync(join(cwd, 'block.mjs'), code)
      const words = kind === 'js' ? [...RUNTIME, 'block.mjs'] : ['bash', '-ec', `${command}\n${code}`]
      const { status, stdout, stderr } = await run(words, { cwd, env: { NODE: process.execPath } })
      t.deepEqual([status, stderr], [0, ''], code)
      const promised = Array.from(code.matchAll(/console\.log\(.*\)[ },]* \/\/ (.*)/g), ([, line]) => line)
      // Bun and Deno quote strings otherwise.
      const printed = stdout.trim().replaceAll('\n', ', ').replaceAll('"', "'")
      if (kind === 'js') t.is(printed, promised.join(', ').replaceAll('"', "'"), code)
    }
  })
}

test('every link leads somewhere, and the README has one to every page', (t) => {
  const anchorsOf = (page) =>
    Array.from(textOf(page).matchAll(/^#+ (.*)/gm), ([, title]) =>
      title
        .toLowerCase()
        .replaceAll(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    )
  for (const page of PAGES) {
    for (const [link, file, anchor] of textOf(page).matchAll(/\]\(([^)#:]*)(?:#([^)]*))?\)/g)) {
      const target = file === '' ? page : join(dirname(page), file)
      t.true(
        fs.existsSync(join(ROOT, target)) && (anchor === undefined || anchorsOf(target).includes(anchor)),
        `${page}: ${link}`,
      )
    }
  }
  for (const page of PAGES.slice(1)) t.true(textOf('README.md').includes(`](${page})`), page)
})

test('every error code has its remedy', (t) => {
  const codes = textOf('src/runtime/errors.ts').match(/ERR_[A-Z_]+/g)
  t.deepEqual(
    codes.filter((code) => !textOf('docs/errors.md').includes(`| \`${code}\``)),
    [],
  )
})

test('every export, and every member of one, has a doc comment', (t) => {
  const entries = ['index', 'bullmq', 'keyv', 'level', 'rate-limit', 'redis', 'session', 'socket.io'].map(
    (name) => join(ROOT, `dist/${name}.d.ts`),
  )
  const program = ts.createProgram(entries, {
    module: ts.ModuleKind.Node16,
    target: ts.ScriptTarget.ES2023,
    types: [],
  })
  const [checker, bare] = [program.getTypeChecker(), new Set()]
  const isOurs = (symbol) =>
    symbol.declarations?.some((node) => node.getSourceFile().fileName.startsWith(join(ROOT, 'dist')))
  const check = (symbol, name) => symbol.getDocumentationComment(checker).length > 0 || bare.add(name)
  const exported = entries.flatMap((entry) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry))),
  )
  for (const symbol of exported.map((alias) => checker.getAliasedSymbol(alias))) {
    check(symbol, symbol.name)
    const types = [checker.getDeclaredTypeOfSymbol(symbol), checker.getTypeOfSymbol(symbol)].filter(
      (type) => !type.isUnion(),
    )
    for (const member of types.flatMap((type) => type.getProperties()).filter(isOurs))
      if (member.name !== '#private') check(member, `${symbol.name}.${member.name}`)
  }
  t.true(exported.length > 30)
  t.deepEqual([...bare], [])
})
