"""Insurance losses by inverse transform, on the blocks, sampling and stopping of prices."""
