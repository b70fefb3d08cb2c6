// abstract-level's own tests, on the bytekeel that is installed beside a copy of this file.

const { join } = require('node:path')

const { BytekeelLevel } = require('bytekeel/level')

let count = 0
require('abstract-level/test')({
  test: require('tape'),
  factory: (options) =>
    new BytekeelLevel(join(process.argv[2], `${count++}`), {
      shared: process.argv[3] === 'true',
      ...options,
    }),
})
