-- Library: now, in milliseconds, by Redis's clock, and the same moment in microseconds,
-- as text, which tells one script's from the next.

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local micros = clock[1] .. string.sub('00000' .. clock[2], -6)

