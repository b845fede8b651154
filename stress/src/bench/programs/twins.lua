-- The twins of language.kc3 and programs.kc3, for Lua 5.4 and LuaJIT: twins.lua NAME SIZE.
local floor, byte_at = math.floor, string.byte
local programs = {}

local function repeated(times, work)
  local total = 0
  for n = times, 1, -1 do total = total + work(n) end
  return total
end

local function fibonacci(n)
  if n < 2 then return n end
  return fibonacci(n - 1) + fibonacci(n - 2)
end

function programs.calls(size) return repeated(size, function() return fibonacci(22) end) end

function programs.loop(size)
  local n, checksum = 1, 0
  while n <= size do
    checksum = checksum + n * n % 11
    n = n + 1
  end
  return checksum
end

local function grow(height)
  if height == 0 then return "tip" end
  return { grow(height - 1), grow(height - 1) }
end

local function tips(tree)
  if tree == "tip" then return 1 end
  return tips(tree[1]) + tips(tree[2])
end

function programs.trees(size) return repeated(size, function() return tips(grow(14)) end) end

local function mapped(items, change)
  local result = {}
  for index = 1, #items do result[index] = change(items[index]) end
  return result
end

function programs.lists(size)
  local numbers, kept = {}, {}
  for n = 1, size do numbers[n] = n end
  local scattered = mapped(numbers, function(n) return n * 104729 % 999983 end)
  local is_kept = function(n) return n % 4 ~= 1 end
  for index = 1, size do
    if is_kept(scattered[index]) then kept[#kept + 1] = scattered[index] end
  end
  table.sort(kept)
  return #kept + kept[#kept]
end

function programs.maps(size)
  local tally, keys = {}, 0
  for n = 0, size - 1 do
    local key = "k" .. n * 104729 % 9973
    tally[key] = (tally[key] or 0) + 1
  end
  for _ in pairs(tally) do keys = keys + 1 end
  return keys + tally.k0
end

function programs.strings(size)
  return repeated(size, function(n)
    local line, words = "", {}
    for word = 1, 20 do line = line .. "word" .. n * word % 97 .. " " end
    for word in (line .. " "):gmatch("([^ ]*) ") do words[#words + 1] = word end
    local shouted = table.concat(mapped(words, string.upper), "-")
    return #shouted:gsub("WORD1", "one") + (shouted:find("D5", 1, true) or 0) - 1
  end)
end

function programs.floats(size)
  return repeated(size, function(point)
    local cx, cy = point % 400 / 200.0 - 1.5, floor(point / 400) % 400 / 200.0 - 1.0
    local x, y, steps = 0.0, 0.0, 0
    while steps < 50 and x * x + y * y <= 4.0 do
      x, y = x * x - y * y + cx, 2.0 * x * y + cy
      steps = steps + 1
    end
    return steps
  end)
end

local function advance(p)
  local x, y = p.x + p.dx, p.y + p.dy
  if x < 0.0 or x > 100.0 then
    p.dx, p.bounces = -p.dx, p.bounces + 1
  elseif y < 0.0 or y > 100.0 then
    p.dy, p.bounces = -p.dy, p.bounces + 1
  else
    p.x, p.y = x, y
  end
  return p
end

function programs.structs(size)
  return repeated(size, function(n)
    local p = { x = 50.0, y = 50.0, dx = n % 7 + 0.5, dy = n % 5 + 0.25, bounces = 0 }
    for _ = 1, 500 do p = advance(p) end
    return p.bounces
  end)
end

local function adder(n) return function(x) return x + n end end
local function compose(f, g) return function(x) return g(f(x)) end end
local function twice(f) return compose(f, f) end

function programs.closures(size)
  return repeated(size, function(n)
    return twice(compose(adder(n % 10), function(x) return x * 2 % 1000 end))(n)
  end)
end

local parse_sum

local function parse_atom(text, at)
  local byte = byte_at(text, at)
  if byte == 40 then
    local tree, after = parse_sum(text, at + 1)
    return tree, after + 1
  end
  local number = 0
  while byte >= 48 and byte <= 57 do
    number, at = number * 10 + byte - 48, at + 1
    byte = byte_at(text, at)
  end
  return number, at
end

local function parse_product(text, at)
  local tree, right
  tree, at = parse_atom(text, at)
  while byte_at(text, at) == 42 do
    right, at = parse_atom(text, at + 1)
    tree = { "times", tree, right }
  end
  return tree, at
end

function parse_sum(text, at)
  local tree, right
  tree, at = parse_product(text, at)
  while byte_at(text, at) == 43 do
    right, at = parse_product(text, at + 1)
    tree = { "plus", tree, right }
  end
  return tree, at
end

local type_of = type
local function evaluate(tree)
  if type_of(tree) == "number" then return tree end
  if tree[1] == "plus" then return (evaluate(tree[2]) + evaluate(tree[3])) % 10007 end
  return evaluate(tree[2]) * evaluate(tree[3]) % 10007
end

function programs.parser(size)
  local text = string.rep("(12+345*(6+78))*9+1024*(3+(4*5+67))+", 20) .. "1;"
  return repeated(size, function() return evaluate((parse_sum(text, 1))) end)
end

local function is_safe(column, placed, count)
  for distance = 1, count do
    local other = placed[count + 1 - distance]
    if other == column or other == column + distance or other == column - distance then return false end
  end
  return true
end

local function place(placed, count)
  if count == 8 then return 1 end
  local solutions = 0
  for column = 1, 8 do
    if is_safe(column, placed, count) then
      placed[count + 1] = column
      solutions = solutions + place(placed, count + 1)
    end
  end
  return solutions
end

function programs.queens(size) return repeated(size, function() return place({}, 0) end) end

local started = os.clock()
local result = programs[arg[1]](tonumber(arg[2]))
print(string.format("%.0f %.0f", result, (os.clock() - started) * 1e6))
