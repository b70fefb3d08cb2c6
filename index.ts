export type {
  Channel,
  ChannelOptions,
  ChannelStats,
  ConsumeOptions,
  Delivery,
  ReceiveOptions,
} from './src/arena/channel'
export { Handle, type HandleLike } from './src/arena/handle'
export type { Reservation, View } from './src/arena/lease'
export type { AppendOptions, ArenaOptions, AttachOptions } from './src/arena/options'
export type { ArenaStats, ChunkInfo } from './src/arena/reports'
export { SharedArena } from './src/arena/shared-arena'
export type { SubscribeOptions, Topic, TopicOptions, TopicStats } from './src/arena/topic'
export type { WaitOptions } from './src/runtime/arguments'
export type { BlobId } from './src/blobs/blob-id'
export { BlobStore, type BlobStoreStats } from './src/blobs/blob-store'
export type { CacheOptions, CacheStats, EntryOptions } from './src/cache/options'
export { type HeldLock, SharedCache } from './src/cache/shared-cache'
export type { Bytes } from './src/runtime/bytes'
export { BytekeelError } from './src/runtime/errors'
export type { IoOptions, IoStats, Path, SharingOptions } from './src/files/options'
export { AppendLog } from './src/log/append-log'
export type { LogRecord } from './src/log/cursor'
export type { LogOptions, LogStats } from './src/log/options'
export { BStack, type StackOptions } from './src/stack/bstack'
export type { BatchOperation } from './src/tree/batch'
export type { Key } from './src/tree/keys'
export type { ListItem, ListOptions, RangeOptions, TreeOptions, TreeStats } from './src/tree/options'
export { PathTree } from './src/tree/path-tree'
export type { TreeSnapshot } from './src/tree/snapshot'
export type { Transaction } from './src/tree/transaction'
