-- Runs one instance's batch of operations, atomically. Returns the events for that instance, and
-- publishes those for each other instance on its channel. Offers and answers only pass through.
--
--   instances            set of instance ids
--   alive:INSTANCE       exists while the instance keeps sending `beat`
--   lanes                set of lane names: a NAT class, a space, and a reach
--   lane:LANE            sorted set of proxy tickets, scored by load
--   client:CLIENT        exists while that client would take an answer
--   sid:SID              the ticket of the client whose offer that proxy holds
--
-- A proxy's ticket is its time of arrival, its instance and its Sid. A client's is its instance and a number.

local prefix, me, batch = ARGV[1], ARGV[2], cmsgpack.unpack(ARGV[3])
local call = redis.call
local ALIVE_MS, UNTENDED_MS = '1500', '60000'
local padding = batch[1]
local mail = {}

local function post(instance, event)
  local events = mail[instance]
  if events then events[#events + 1] = event else mail[instance] = {padding, event} end
end

local function instance_of_proxy(ticket) return string.sub(ticket, 21, 36) end
local function sid_of_proxy(ticket) return string.sub(ticket, 37) end
local function instance_of_client(ticket) return string.sub(ticket, 1, 16) end

local liveness = {[me] = true}

-- A killed instance loses its subscription at once. A frozen or cut-off one stops beating.
local function is_alive(instance)
  if liveness[instance] == nil then
    liveness[instance] = call('EXISTS', prefix .. 'alive:' .. instance) == 1
      and call('PUBSUB', 'NUMSUB', prefix .. instance)[2] > 0
  end
  return liveness[instance]
end

-- Both are worked out once in a batch, unless the set of lanes changes.
local lane_names, suitable = nil, {}

local function lanes()
  lane_names = lane_names or call('SMEMBERS', prefix .. 'lanes')
  return lane_names
end

-- For each group of NAT classes in a preference, the keys of its lanes that accept the target.
local function suitable_lanes(preference, target)
  local name = preference .. ' ' .. target
  if not suitable[name] then
    suitable[name] = {}
    for classes in string.gmatch(preference, '[^|]+') do
      local keys = {}
      for _, lane in ipairs(lanes()) do
        local class, reach = string.match(lane, '^(%S+) (.*)$')
        if string.find(classes, class, 1, true) and string.sub(target, #target - #reach + 1) == reach then
          keys[#keys + 1] = prefix .. 'lane:' .. lane
        end
      end
      table.insert(suitable[name], keys)
    end
  end
  return suitable[name]
end

local function purge(instance)
  for _, lane in ipairs(lanes()) do
    local key = prefix .. 'lane:' .. lane
    for _, ticket in ipairs(call('ZRANGE', key, '0', '-1')) do
      if instance_of_proxy(ticket) == instance then call('ZREM', key, ticket) end
    end
  end
end

local function pop_best(keys)
  local best, least, oldest = keys[1], nil, nil
  if #keys > 1 then
    for _, key in ipairs(keys) do
      local head = call('ZRANGE', key, '0', '0', 'WITHSCORES')
      local load = head[2] and tonumber(head[2])
      if load and (not least or load < least or (load == least and head[1] < oldest)) then
        best, least, oldest = key, load, head[1]
      end
    end
  end
  return best and call('ZPOPMIN', best)[1]
end

-- A Sid holds one offer at a time.
local function pair(sid, client, lifetime)
  local key = prefix .. 'sid:' .. sid
  if call('SET', key, client, 'NX', 'PX', lifetime) then return true end
  if call('EXISTS', prefix .. 'client:' .. call('GET', key)) == 1 then return false end
  return call('SET', key, client, 'PX', lifetime)
end

local operations = {}
local tended = {}

function operations.add(lane, load, ticket)
  local key = prefix .. 'lane:' .. lane
  call('ZADD', key, load, ticket)
  if not tended[lane] then
    tended[lane] = true
    call('PEXPIRE', key, UNTENDED_MS)
    if call('SADD', prefix .. 'lanes', lane) == 1 then
      call('PEXPIRE', prefix .. 'lanes', UNTENDED_MS)
      lane_names, suitable = nil, {}
    end
  end
end

function operations.remove(lane, ticket)
  call('ZREM', prefix .. 'lane:' .. lane, ticket)
end

function operations.offer(client, is_repeat, preference, target, lifetime, offer, nat, relay_url)
  local key = prefix .. 'client:' .. client
  if not is_repeat or call('EXISTS', key) == 1 then
    for _, keys in ipairs(suitable_lanes(preference, target)) do
      local proxy = pop_best(keys)
      while proxy do
        local instance = instance_of_proxy(proxy)
        if is_alive(instance) and pair(sid_of_proxy(proxy), client, lifetime) then
          call('SET', key, '1', 'PX', lifetime)
          return post(instance, {'offer', proxy, client, offer, nat, relay_url})
        end
        proxy = pop_best(keys)
      end
    end
  end
  post(me, {'unmatched', client})
end

-- The proxy had left by the time that the offer reached its instance.
function operations.decline(proxy, client)
  local key = prefix .. 'sid:' .. sid_of_proxy(proxy)
  if call('GET', key) == client then call('DEL', key) end
  post(instance_of_client(client), {'declined', client})
end

function operations.withdraw(client)
  call('DEL', prefix .. 'client:' .. client)
end

function operations.answer(number, sid, answer)
  local client = call('GETDEL', prefix .. 'sid:' .. sid)
  local is_first = client and call('DEL', prefix .. 'client:' .. client) == 1
  local is_delivered = is_first and is_alive(instance_of_client(client))
  if is_delivered then post(instance_of_client(client), {'answer', client, answer}) end
  post(me, {'verdict', number, is_delivered})
end

function operations.roll_call(number, question)
  local asked = 0
  for _, instance in ipairs(call('SMEMBERS', prefix .. 'instances')) do
    if instance ~= me and is_alive(instance) then
      asked = asked + 1
      post(instance, {'question', me, number, question})
    end
  end
  post(me, {'asked', number, asked})
end

function operations.respond(instance, number, response)
  post(instance, {'response', number, response})
end

-- An instance that was taken for dead may have lost proxies from its lanes, so it enrols them all anew.
function operations.beat(is_new)
  local was_alive = call('SET', prefix .. 'alive:' .. me, '1', 'PX', ALIVE_MS, 'GET')
  call('SADD', prefix .. 'instances', me)
  for _, instance in ipairs(call('SMEMBERS', prefix .. 'instances')) do
    if call('EXISTS', prefix .. 'alive:' .. instance) == 0 then
      purge(instance)
      call('SREM', prefix .. 'instances', instance)
    end
  end
  if is_new or not was_alive then
    purge(me)
    post(me, {'enrol'})
  end
  for _, lane in ipairs(lanes()) do
    if call('PEXPIRE', prefix .. 'lane:' .. lane, UNTENDED_MS) == 0 then call('SREM', prefix .. 'lanes', lane) end
  end
  lane_names, suitable, tended = nil, {}, {}
  call('PEXPIRE', prefix .. 'lanes', UNTENDED_MS)
  call('PEXPIRE', prefix .. 'instances', UNTENDED_MS)
end

for index = 2, #batch do
  local operation = batch[index]
  operations[operation[1]](unpack(operation, 2))
end

for instance, events in pairs(mail) do
  if instance ~= me then call('PUBLISH', prefix .. instance, cmsgpack.pack(events)) end
end
return mail[me] and cmsgpack.pack(mail[me]) or ''
