// abstract-level's own tests, on the bytekeel that is installed beside a copy of this file.

const { join } = require('node:path')

const { BytekeelLevel } = require('bytekeel/level')

/** The suite compares the options of an opening with those that it has given. */
class SharedLevel extends BytekeelLevel {
  _open(options) {
    // oxlint-disable-next-line no-underscore-dangle -- abstract-level names it
    return super._open({ ...options, shared: true })
  }
}

const Level = process.argv[3] === 'true' ? SharedLevel : BytekeelLevel
let count = 0
require('abstract-level/test')({
  test: require('tape'),
  factory: (options) => new Level(join(process.argv[2], `${count++}`), options),
})
