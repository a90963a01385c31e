-- One site's log in Redis. Each call is one atomic step, named by ARGV[1]. A reply starts with 'ok' or
-- with the reason why nothing was done.
--
-- Every entry has a random mark and names the mark before it, and `epoch` changes whenever the state is
-- put in place whole. So a caller's position, mark and epoch identify the history that it has applied.
local head_key, log_key, snapshot_key, hold_key, draft_key = unpack(KEYS)
local step, version, epoch, position, mark = ARGV[1], tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4]), ARGV[5]

local PAGE_ENTRIES, PAGE_BYTES, PAGE_PARTS = 512, 4194304, 8
-- Kept behind a snapshot, so that a replica that is a moment late need not load it.
local SPARE_ENTRIES = 4096

local head = redis.call('HMGET', head_key, 'version', 'epoch', 'last', 'mark', 'trimmed', 'snapshot', 'parts')
if head[1] and tonumber(head[1]) > version then
  return { 'newer', tonumber(head[1]) }
end
local head_epoch, last, last_mark = head[2] or '', tonumber(head[3] or 0), head[4] or ''
local trimmed, snapshot, parts = tonumber(head[5] or 0), tonumber(head[6] or 0), tonumber(head[7] or 0)
-- Eviction or a stray DEL can take one key and leave the others.
local whole = redis.call('XLEN', log_key) == last - trimmed and redis.call('LLEN', snapshot_key) == parts

local function id(at)
  return string.format('%d-0', at)
end

-- The entries after the caller's position, as mark, entry, mark, entry...; or nil and a refusal.
local function since(most)
  if not whole then
    return nil, { position > 0 and 'rewound' or 'damaged', 0 }
  elseif last < position then
    return nil, { 'rewound', last }
  elseif position > 0 and (epoch ~= head_epoch or (last == position and mark ~= last_mark)) then
    return nil, { 'replaced', last }
  elseif position < trimmed then
    return nil, { 'trimmed', last }
  end
  local found, at, bytes = {}, position, 0
  while at < math.min(last, position + most) and bytes < PAGE_BYTES do
    for _, row in ipairs(redis.call('XRANGE', log_key, id(at + 1), '+', 'COUNT', math.min(most, 8))) do
      local fields = row[2]
      if at == position and fields[2] ~= mark then
        return nil, { 'replaced', last }
      end
      found[#found + 1] = fields[4]
      found[#found + 1] = fields[6]
      at, bytes = at + 1, bytes + #fields[6]
    end
    if #found == 0 then
      return nil, { 'damaged', last }
    end
  end
  return found
end

local function adopt_draft()
  redis.call('UNLINK', snapshot_key)
  redis.call('RENAME', draft_key, snapshot_key)
  redis.call('PERSIST', snapshot_key)
  redis.call('HSET', head_key, 'version', version, 'snapshot', ARGV[4], 'snapshot_mark', mark, 'parts', ARGV[6])
end

if step == 'append' or step == 'read' then
  local found, refusal = since(PAGE_ENTRIES)
  if not found then
    return refusal
  elseif step == 'read' then
    return { 'ok', last, head_epoch, found }
  elseif position + #found / 2 < last then
    return { 'behind', last }
  elseif redis.call('EXISTS', hold_key) == 1 then
    return { 'held', last }
  end
  redis.call('XADD', log_key, id(last + 1), 'after', last_mark, 'mark', ARGV[6], 'entry', ARGV[7])
  redis.call('HSET', head_key, 'last', string.format('%d', last + 1), 'mark', ARGV[6])
  if last == 0 then
    head_epoch = ARGV[6]
    redis.call('HSET', head_key, 'version', version, 'epoch', head_epoch)
  end
  return { 'ok', last + 1, head_epoch, found }
elseif step == 'head' then
  return { whole and 'ok' or 'damaged', snapshot, head_epoch, redis.call('HGET', head_key, 'snapshot_mark') or '', parts }
elseif step == 'parts' then
  if not whole or epoch ~= head_epoch or position ~= snapshot then
    return { 'trimmed', last }
  end
  return { 'ok', redis.call('LRANGE', snapshot_key, ARGV[6], ARGV[6] + PAGE_PARTS - 1) }
elseif redis.call('LLEN', draft_key) ~= tonumber(ARGV[6]) then
  return { 'incomplete', last }
elseif step == 'compact' then
  local found, refusal = since(1)
  if found and position > snapshot then
    adopt_draft()
    trimmed = math.max(snapshot, position - SPARE_ENTRIES)
    redis.call('XTRIM', log_key, 'MINID', id(trimmed + 1))
    redis.call('HSET', head_key, 'trimmed', string.format('%d', trimmed))
  end
  redis.call('UNLINK', draft_key)
  return refusal or { 'ok' }
elseif (step == 'seed' and whole and last == 0) or (step == 'restore' and (last < position or not whole)) then
  adopt_draft()
  redis.call('UNLINK', log_key)
  redis.call('HSET', head_key, 'epoch', epoch, 'last', ARGV[4], 'mark', mark, 'trimmed', ARGV[4])
  return { 'ok' }
end
redis.call('UNLINK', draft_key)
return { step == 'seed' and 'occupied' or 'replaced', last }
