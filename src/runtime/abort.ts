// Keeps one listener on each signal, however many calls wait on it. Node warns past ten listeners, and scans them all.

const callbacksBySignal = new WeakMap<AbortSignal, Set<() => void>>()

/** Returns a function that removes the callback. */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  const callbacks = callbacksBySignal.get(signal) ?? new Set()
  if (callbacks.size === 0) {
    callbacksBySignal.set(signal, callbacks)
    signal.addEventListener('abort', runCallbacks)
  }
  callbacks.add(callback)
  return (): void => {
    callbacks.delete(callback)
    if (callbacks.size === 0) signal.removeEventListener('abort', runCallbacks)
  }
}

function runCallbacks(this: AbortSignal): void {
  for (const callback of callbacksBySignal.get(this) ?? []) callback()
}
