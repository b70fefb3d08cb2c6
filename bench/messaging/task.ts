// What the workers of requests.ts do.

/** Returns the task itself or, if its first byte is 0, its end. */
export default function work(task: Uint8Array): Uint8Array {
  return task[0] === 0 ? new Uint8Array(task.subarray(-256)) : task
}
