-- The number of keys in a Redis, and a hash of their values and of whether they expire.
local keys = redis.call('KEYS', '*')
table.sort(keys)
local hash = ''
for _, key in ipairs(keys) do
  local kind, items = redis.call('TYPE', key).ok, {}
  if kind == 'string' then
    items = {redis.call('GET', key)}
  elseif kind == 'list' then
    items = redis.call('LRANGE', key, 0, -1)
  elseif kind == 'zset' then
    items = redis.call('ZRANGE', key, 0, -1, 'WITHSCORES')
    -- Only one of Redis's encodings keeps the sign of a zero.
    for index = 2, #items, 2 do
      if items[index] == '-0' then items[index] = '0' end
    end
  elseif kind == 'set' then
    items = redis.call('SMEMBERS', key)
    table.sort(items)
  else
    local flat = redis.call('HGETALL', key)
    for index = 1, #flat, 2 do
      items[#items + 1] = flat[index] .. '=' .. flat[index + 1]
    end
    table.sort(items)
  end
  local expires = tostring(redis.call('PTTL', key) >= 0)
  hash = redis.sha1hex(table.concat({hash, key, kind, expires, table.concat(items, '\n')}, '\n'))
end
return #keys .. ' keys ' .. hash
