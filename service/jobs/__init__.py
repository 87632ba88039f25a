"""Work that outlives its request: a durable store, and the runner that drains it."""
