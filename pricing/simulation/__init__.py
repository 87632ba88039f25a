"""The walker, which takes a tile of paths through time and runs programs as their dates come."""
