-- Lets a script have keys of several slots of one master, which a Cluster allows only if they are not declared.
-- ARGV starts with their count, and then the keys.
local KEYS, ARGV = {unpack(ARGV, 2, ARGV[1] + 1)}, {unpack(ARGV, ARGV[1] + 2)}
