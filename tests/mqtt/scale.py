"""A channel for the tests of both formats. Each byte from its device becomes the weight, in halves of a kilogram."""

SCALE = """
local byte = gw.receive{length = 1, timeout_ms = 0}
if byte then gw.set("weight", byte:byte() / 2) end
"""
WEIGHT = '[.tags]\nweight = { register = 12, type = "float32", unit = "kg" }\n'
CONSTANT = 'gw.set("weight", 5)'
