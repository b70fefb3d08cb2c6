// The Lua that runs in Redis. docs/formats.md describes the keys.
//
// A channel is a stream with one consumer group. A message stays in it until it is finished, and its count of deliveries
// is its attempts. One that must be delivered again belongs to a consumer named 'returned' or 'orphaned'.

export const GROUP = 'g'
/** What SETTLE does to a message. */
export const [FINISH, RETURN, SET_ATTEMPTS] = [0, 1, 2] as const

/** Consumers must be able to empty a Redis that is full. */
const EVEN_IF_FULL = '#!lua flags=allow-oom'

/** KEYS are a channel's stream and its state. ARGV[1] is the consumer. */
const FOR_CONSUMERS = `${EVEN_IF_FULL}
local stream, state, me = KEYS[1], KEYS[2], ARGV[1]
local function pending(consumer, count)
  return redis.call('XPENDING', stream, '${GROUP}', '-', '+', count, consumer)
end
local function move(id, consumer, attempts)
  redis.call('XCLAIM', stream, '${GROUP}', consumer, 0, id, 'RETRYCOUNT', attempts, 'JUSTID')
end
local function reap(consumer)
  for _, held in ipairs(pending(consumer, 1e9)) do move(held[1], 'orphaned', held[4]) end
  redis.call('XGROUP', 'DELCONSUMER', stream, '${GROUP}', consumer)
  redis.call('HDEL', state, consumer)
end
local function has_group()
  return redis.pcall('XPENDING', stream, '${GROUP}', '-', '+', 1).err == nil
end
local function is_finished()
  return redis.call('HEXISTS', state, 'ended') == 1 and redis.call('XLEN', stream) == 0 and 1 or 0
end`

/**
 * Queues as much of a batch as fits. Returns the room that there was, or -1 if the channel has ended. KEYS[3] and KEYS[4]
 * are the caller's. ARGV[5] is 0, unless the same transaction has just added that many: the batch then has only their
 * headers, and those that do not fit are taken out again.
 */
export const SEND = `#!lua
local stream, state, calls, replies = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local batch, caller, lifetime, added = ARGV[1], ARGV[3], ARGV[4], tonumber(ARGV[5])
redis.call('HSETNX', state, 'capacity', ARGV[2])
redis.call('HSETNX', state, 'born', table.concat(redis.call('TIME'), '.'))
local note = redis.call('HGET', state, 'born') .. ' ' .. state
local queued = redis.call('XLEN', stream) - added - (redis.pcall('XPENDING', stream, '${GROUP}')[1] or 0)
local room = math.max(redis.call('HGET', state, 'capacity') - queued, 0)
if redis.call('HEXISTS', state, 'ended') == 1 then room = -1 end
local at, count, number, message = 1, 0
while at <= #batch and count < room do
  number, message, at = struct.unpack('>I4I4c0', batch, at)
  if added == 0 and number == 0 then redis.call('XADD', stream, '*', 'm', message) end
  if added == 0 and number > 0 then redis.call('XADD', stream, '*', 'm', message, 'r', caller .. ' ' .. number) end
  if number > 0 then redis.call('HSETNX', calls, number, note) end
  count = count + 1
end
if added > count then
  for _, entry in ipairs(redis.call('XREVRANGE', stream, '+', '-', 'COUNT', added - count)) do
    redis.call('XDEL', stream, entry[1])
  end
end
redis.call('PEXPIRE', calls, lifetime)
redis.call('PEXPIRE', replies, lifetime)
return room`

/**
 * A consumer's heartbeat, which also reaps the dead. If ARGV[4] is 1, the ids in ARGV[5] are all that the consumer knows itself to
 * hold; the rest were lost on their way to it. Returns whether any message is to be delivered again, and whether the
 * channel is finished.
 */
export const BEAT = `${FOR_CONSUMERS}
local time, may_reap, is_unsure = redis.call('TIME'), ARGV[3] == '1', ARGV[4] == '1'
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if not has_group() then redis.call('XGROUP', 'CREATE', stream, '${GROUP}', 0, 'MKSTREAM') end
redis.call('HSET', state, me, now + ARGV[2])
redis.call('XGROUP', 'CREATECONSUMER', stream, '${GROUP}', me)
if is_unsure then
  local known = {}
  for id in string.gmatch(ARGV[5], '%S+') do known[id] = true end
  for _, held in ipairs(pending(me, 1e9)) do
    if not known[held[1]] then move(held[1], 'returned', math.max(held[4] - 1, 0)) end
  end
end
if may_reap and math.abs(now - (redis.call('HGET', state, 'reaped') or 0)) >= 100 then
  redis.call('HSET', state, 'reaped', now)
  for _, consumer in ipairs(redis.call('XINFO', 'CONSUMERS', stream, '${GROUP}')) do
    local name = consumer[2]
    local is_real = name ~= 'returned' and name ~= 'orphaned'
    if is_real and tonumber(redis.call('HGET', state, name) or 0) < now then reap(name) end
  end
end
return { #pending('returned', 1) + #pending('orphaned', 1), is_finished() }`

/** Takes one message that is to be delivered again. Returns its entry, its attempt, and whether it is an orphan. */
export const CLAIM = `${FOR_CONSUMERS}
for is_orphan, holder in ipairs({ 'returned', 'orphaned' }) do
  local held = pending(holder, 1)[1]
  while held do
    local entry = redis.call('XCLAIM', stream, '${GROUP}', me, 0, held[1])[1]
    if entry then return { entry, held[4] + 1, is_orphan - 1 } end
    held = pending(holder, 1)[1]
  end
end
return false`

/** ARGV[2] is the keys' prefix, and ARGV[3] the verdicts. Returns whether the channel is finished. */
export const SETTLE = `${FOR_CONSUMERS}
if not has_group() then return 0 end
local verdicts, at, finished = ARGV[3], 1, {}
while at <= #verdicts do
  local action, value, id, ticket, reply
  action, value, id, ticket, reply, at = struct.unpack('>BI4Bc0Bc0I4c0', verdicts, at)
  if action == ${FINISH} then
    finished[#finished + 1] = id
  elseif redis.call('XPENDING', stream, '${GROUP}', id, id, 1, me)[1] then
    move(id, action == ${RETURN} and 'returned' or me, value)
  end
  if ticket ~= '' then
    local caller, number = string.match(ticket, '(%S+) (%S+)')
    local calls, replies = ARGV[2] .. 'calls:' .. caller, ARGV[2] .. 'replies:' .. caller
    if (redis.call('HGET', calls, number) or '') ~= '' then
      redis.call('HSET', calls, number, '')
      redis.call('XADD', replies, '*', number, struct.pack('B', value) .. reply)
      redis.call('PEXPIRE', replies, redis.call('PTTL', calls))
    end
  end
end
if #finished > 0 then
  redis.call('XACK', stream, '${GROUP}', unpack(finished))
  redis.call('XDEL', stream, unpack(finished))
end
return is_finished()`

/** What the consumer still holds becomes orphaned. */
export const LEAVE = `${FOR_CONSUMERS}
if has_group() then reap(me) end`

/** For each ticket after the keys' prefix, whether its caller waits. */
export const AWAITED = `#!lua flags=no-writes
local answers = {}
for index = 2, #ARGV do
  local caller, number = string.match(ARGV[index], '(%S+) (%S+)')
  answers[index - 1] = (redis.call('HGET', ARGV[1] .. 'calls:' .. caller, number) or '') ~= '' and 1 or 0
end
return answers`

/** A caller's heartbeat. Returns those of the numbers in ARGV[2] that Redis no longer knows, or whose channels were removed. */
export const CALLER_BEAT = `${EVEN_IF_FULL}
local lost = {}
for number in string.gmatch(ARGV[2], '%d+') do
  local note = redis.call('HGET', KEYS[1], number)
  local born, state = string.match(note or '', '(%S+) (.*)')
  if not note or (born and redis.call('HGET', state, 'born') ~= born) then lost[#lost + 1] = tonumber(number) end
end
redis.call('PEXPIRE', KEYS[1], ARGV[1])
redis.call('PEXPIRE', KEYS[2], ARGV[1])
return lost`

/** A position is the time at which the topic's count began, and that count. */
const POSITION = `${EVEN_IF_FULL}
local time = redis.call('TIME')
redis.call('HSETNX', KEYS[1], 'born', time[1] .. '.' .. time[2])
local born, count = unpack(redis.call('HMGET', KEYS[1], 'born', 'count'))
local position = struct.pack('>dd', born, count or 0)`

/** Returns an empty batch. */
export const LOCATE = `${POSITION}
return position`

/** Publishes a batch after its position, by which a subscription learns of a gap. */
export const PUBLISH = `${POSITION}
redis.call('HINCRBY', KEYS[1], 'count', ARGV[2])
redis.call('PUBLISH', ARGV[3], position .. ARGV[1])
return tonumber(ARGV[2])`
