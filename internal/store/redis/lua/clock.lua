-- Library: the time by Redis's clock. now is in milliseconds. micros is the same moment in microseconds,
-- as text, and is fine enough to tell which of two scripts ran first.

local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local micros = clock[1] .. string.sub('00000' .. clock[2], -6)

