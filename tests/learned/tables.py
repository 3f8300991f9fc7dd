import numpy as np
import pandas as pd


def mixed_rows(n, seed):
    """A skewed column, a timestamp, a count, four one-hot columns, a flag, a constant and noise."""
    rng = np.random.default_rng(seed)
    size, time, count = rng.lognormal(0, 2, n), rng.random(n), rng.poisson(3, n)
    town, flag = rng.choice(5, n, p=[0.4, 0.3, 0.15, 0.1, 0.05]), rng.random(n) < 0.5
    X = np.c_[size, 1.7e9 + 1e3 * time, count, town[:, None] == np.arange(4), flag, np.full(n, 7)]
    y = np.sin(2 * np.log(size)) + (town == 1) * np.cos(9 * time) + 0.5 * (count % 2)
    return np.c_[X, rng.normal(size=(n, 3))], y + 0.1 * rng.normal(size=n)


def untidy_frame(n, seed, shops=300):
    """A table whose target needs a category, gaps, a weekday and a pair."""
    world, rng = np.random.default_rng(0), np.random.default_rng([seed, 1])
    shop, day = rng.integers(shops, size=n), rng.integers(700, size=n)
    region, x, is_gap = rng.integers(30, size=n), rng.normal(size=n), rng.random(n) < 0.2
    kind = rng.integers(30, size=n)
    frame = pd.DataFrame(
        {
            "shop": np.char.add("s", shop.astype(str)),
            "region": np.char.add("r", region.astype(str)),
            "kind": np.char.add("k", kind.astype(str)),
            "x": np.where(is_gap, np.nan, x),
            "when": np.datetime64("2020-01-06T12") + day.astype("timedelta64[D]"),
        }
    )
    signal = world.normal(size=shops)[shop] + world.normal(size=(30, 30))[region, kind]
    signal += np.where(is_gap, 2, np.sin(2 * x)) + 2 * (day % 7 >= 5)
    return frame, signal + 0.3 * rng.normal(size=n)
