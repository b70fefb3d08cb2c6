// What an arena reports about itself.

/** One live chunk. */
export interface ChunkInfo {
  /** The N of `{name}_data_N`, and the pageId of its handles. */
  id: number
  /** Changes each time that the chunk is reused. */
  generation: number
  /** Bytes for blobs and their 16-byte headers. */
  capacity: number
  /** Bytes claimed in this generation. */
  used: number
  /** Blobs appended in this generation. */
  entries: number
  /** Of those, the ones released. */
  acknowledged: number
  /** An active chunk takes the appends, a sealed one holds unreleased blobs, and a spare one is ready for reuse. */
  state: 'active' | 'sealed' | 'spare'
}

/** Counters of calls and bytes are this opener's; chunk figures and `expired` are the whole arena's. */
export interface ArenaStats {
  /** Blobs appended, committed or sent. */
  appends: number
  /** Blobs copied out or viewed. */
  reads: number
  /** Sweeps, by the timer or by cleanup(). */
  cleanups: number
  /** The payload of `appends`. */
  bytesWritten: number
  /** The payload of `reads`. */
  bytesRead: number
  /** Used bytes in the chunks that this opener gave back. */
  bytesDiscarded: number
  /** Chunks ever made. */
  chunksAllocated: number
  /** Chunks ever given back. */
  chunksFreed: number
  /** Chunks alive now, in any state. */
  activeChunks: number
  /** The capacity of those. */
  capacityBytes: number
  /** Blobs dropped by TTL before their last acknowledgement, counted as their chunk goes. */
  expired: number
  /** The share of the capacity that is released, but cannot be reused until the rest of its chunk is. */
  fragmentationRatio: number
  /** Since this opener opened the arena. */
  uptimeMs: number
}
