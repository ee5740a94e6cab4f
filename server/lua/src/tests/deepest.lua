-- Goes as deep as the limits allow, by each way that takes a level of the C stack, and there does each thing that
-- recurses. It returns how many of these pairs it ran. The tests on real processes run it too.

local nested = {}
for _ = 2, 1000 do nested = {nested} end
local text = ('a'):rep(2000)
-- The matcher gets to this mistake through every capture and as many repetitions as may go unchecked.
local mistaken = ('(b*)'):rep(32) .. '%'

local ways = {
  function(down) string.gsub('x', '.', down) end,
  function(down) pcall(down) end,
  function(down) load(down) end,
  function(down) coroutine.wrap(down)() end,
  function(down) table.sort({1, 2}, down) end,
  function(down) return setmetatable({}, {__index = down}).field end,
  -- These go down through the error handler.
  function() text:gsub(mistaken, '') end,
  function() text:find(('a-'):rep(1999) .. '%') end,
  function() text:gmatch(('a-'):rep(1999) .. '[')() end,
}

local things = {
  function() return #cjson.decode(('['):rep(1000) .. (']'):rep(1000)) == 1 end,
  function() return cjson.decode(('{"a":'):rep(1000) .. '1' .. ('}'):rep(1000)).a.a ~= nil end,
  function() return #cjson.encode(nested) == 2000 end,
  function() return #cmsgpack.unpack(('\145'):rep(1000) .. '\1') == 1 end,
  function() return text:find(('a?'):rep(2000)) == 1 and text:find(('(b*)'):rep(32) .. ('b*'):rep(1968)) == 1 end,
  function() return redis.call('echo', 'deep') == 'deep' end,
}

local count = 0
for _, way in ipairs(ways) do
  for _, thing in ipairs(things) do
    local depth, has_worked = 0, false
    local function down()
      depth = depth + 1
      if depth < 190 then way(down) elseif depth == 190 then has_worked = thing() end
    end
    xpcall(down, down)
    assert(has_worked, 'pair ' .. count)
    count = count + 1
  end
  -- With no end of its own, it meets Lua's limit, and then that for handlers.
  local function down() way(down) end
  xpcall(down, down)
end

-- The parser recurses for each variable of an assignment, and does not count those as levels.
local source = ''
for level = 95, 1, -1 do
  source = ('a,'):rep(192 - 2 * level) .. 'a = function() ' .. source .. ' end'
end
assert(loadstring(source))
return count
