// The peer's side of requests.ts.

export default function echo(task: Uint8Array): Uint8Array {
  return task
}
