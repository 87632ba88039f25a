"""Timing on a machine whose speed wanders: the best of a few tries, for us and for peers alike."""

import time


def best_of(tries, action):
    """The least seconds taken, and the last answer."""
    seconds = []
    for _ in range(tries):
        started = time.perf_counter()
        answer = action()
        seconds.append(time.perf_counter() - started)
    return min(seconds), answer
