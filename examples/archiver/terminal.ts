// What the archiver prints.

export function showProgress(line: string): void {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${line}`)
}

export function say(line: string): void {
  showProgress('')
  console.log(line)
}

export function warn(line: string): void {
  showProgress('')
  console.error(line)
}

export function fail(message: string, exitCode: number): never {
  warn(message)
  process.exit(exitCode)
}

export function count(value: number): string {
  return Math.round(value).toLocaleString('en-US')
}

export function countFiles(files: number): string {
  return files === 1 ? '1 file' : `${count(files)} files`
}
