import numpy as np


def mixed_rows(n, seed):
    """A skewed column, a timestamp, a count, four one-hot columns, a flag, a constant and noise."""
    rng = np.random.default_rng(seed)
    size, time, count = rng.lognormal(0, 2, n), rng.random(n), rng.poisson(3, n)
    town, flag = rng.choice(5, n, p=[0.4, 0.3, 0.15, 0.1, 0.05]), rng.random(n) < 0.5
    X = np.c_[size, 1.7e9 + 1e3 * time, count, town[:, None] == np.arange(4), flag, np.full(n, 7)]
    y = np.sin(2 * np.log(size)) + (town == 1) * np.cos(9 * time) + 0.5 * (count % 2)
    return np.c_[X, rng.normal(size=(n, 3))], y + 0.1 * rng.normal(size=n)
