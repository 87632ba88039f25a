"""The random choices of one draw."""

import math

import numpy as np

HARSH_SHARE = 1 / 3
# In a harsh draw, the chance of each hardship. All at once would leave little that any reference can price.
HARDSHIP_SHARE = 0.4


def rounded(value):
    """Six digits keep a failing request short enough to read."""
    return float(f"{value:.6g}")


class Chance:
    def __init__(self, seed, index):
        self.generator = np.random.default_rng([seed, index])
        self.is_harsh = self.happens(HARSH_SHARE)

    def happens(self, share):
        return bool(self.generator.random() < share)

    def hardship(self):
        return self.is_harsh and self.happens(HARDSHIP_SHARE)

    def between(self, low, high):
        return rounded(self.generator.uniform(low, high))

    def log_between(self, low, high):
        return rounded(math.exp(self.generator.uniform(math.log(low), math.log(high))))

    def one_of(self, *choices):
        return choices[self.generator.integers(len(choices))]

    def times(self, count, expiry):
        """Increasing and before expiry, the first of them sometimes within days."""
        times = [rounded(expiry * (step + self.between(0.1, 0.9)) / count) for step in range(count)]
        if self.hardship() or self.happens(0.1):
            times[0] = min(self.log_between(0.002, 0.03), times[0])
        return times
