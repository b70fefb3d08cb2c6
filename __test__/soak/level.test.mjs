// abstract-level's own suite, on BytekeelLevel.

import fs from 'node:fs'
import { join } from 'node:path'

import test from 'ava'

import { node, scratchProject } from '../support/programs.mjs'
import { scratchFolder } from '../support/scratch.mjs'

for (const shared of [false, true])
  test(`abstract-level's own suite passes, with shared: ${shared}`, async (t) => {
    const project = scratchProject(t, 'abstract-level', 'tape')
    fs.copyFileSync(join(import.meta.dirname, '../support/level-suite.cjs'), join(project, 'suite.cjs'))
    const { status, stdout, stderr } = await node(['suite.cjs', scratchFolder(t), `${shared}`], {
      cwd: project,
    })
    t.deepEqual([status, stderr, stdout.match(/^not ok.*/gm)], [0, '', null])
    t.true(Number(stdout.match(/^# pass +(\d+)/m)[1]) > 4000)
  })
