"""Six large or untidy public tables as frames, with their splits, and LightGBM's fits of them."""

from pathlib import Path
from typing import Any, NamedTuple

import lightgbm
import numpy as np
import pandas as pd
from sklearn.metrics import r2_score, roc_auc_score

NAMES = ("flights_3m", "groceries", "beijing", "beijing_later", "hotels", "amazon")


class Problem(NamedTuple):
    """Features and targets, a mask of the rows that test, and whether the targets are classes."""

    X: pd.DataFrame
    y: pd.Series
    is_test: np.ndarray
    classifies: bool

    def error(self, predictions: np.ndarray) -> float:
        """Return 1 − ROC AUC or 1 − R² on the test rows."""
        measure = roc_auc_score if self.classifies else r2_score
        return 1 - measure(self.y[self.is_test], predictions)

    def predict(self, model: Any, X: pd.DataFrame) -> np.ndarray:
        return model.predict_proba(X)[:, 1] if self.classifies else model.predict(X)


def load(name: str, folder: Path, tuning: bool = False) -> Problem:
    """A random fifth tests, or the last year of `beijing_later`.

    With `tuning` the test rows are dropped, and the training rows are split in the same way.
    """
    if name == "flights_3m":
        X = pd.read_parquet(folder / "flights-3m.parquet")
        y = X.pop("delay") > 15
    elif name == "groceries":
        X = pd.read_parquet(folder / "groceries.parquet")
        y = X.pop("discounted")
    elif name == "hotels":
        X = pd.read_csv(folder / "hotel-bookings.csv.gz")
        y = X.pop("is_canceled")
    elif name == "amazon":
        X = pd.read_csv(folder / "amazon-access.csv.gz")
        y = X.pop("ACTION")
        X = "c" + X.astype(str)
    else:
        X = pd.read_parquet(folder / "beijing-air.parquet").drop(columns="PM10")
        X = X[X["PM2.5"].notna()]
        y = X.pop("PM2.5")

    def test_rows(X: pd.DataFrame, seed: int) -> np.ndarray:
        if name != "beijing_later":
            return np.random.default_rng(seed).random(len(X)) < 0.2
        months = (12 * X.year + X.month).to_numpy()
        return months > months.max() - 12

    is_test, classifies = test_rows(X, 0), not name.startswith("beijing")
    if tuning:
        X, y = X[~is_test], y[~is_test]
        is_test = test_rows(X, 5)
    y = y.astype(int) if classifies else y
    return Problem(X.reset_index(drop=True), y.reset_index(drop=True), is_test, classifies)


def for_lightgbm(X: pd.DataFrame) -> pd.DataFrame:
    """Give text the categorical dtype, and give each time the calendar parts that we derive."""
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude=["number", "bool", "datetime"]), "category"))
    for name in X.select_dtypes("datetime"):
        time = X[name].dt
        X[f"{name}_hour"] = time.hour + time.minute / 60
        X[f"{name}_weekday"], X[f"{name}_day"] = time.day_of_week, time.day_of_year
        X[name] = X[name].to_numpy("datetime64[s]").view(np.int64)
    return X


def fit_lightgbm(problem: Problem, X: pd.DataFrame, rows: np.ndarray, longer: bool) -> Any:
    """Fit a mask of the rows at the defaults, or for up to 1,000 rounds that stop on a tenth."""
    kind, y = lightgbm.LGBMClassifier if problem.classifies else lightgbm.LGBMRegressor, problem.y
    model = kind(n_jobs=1, verbose=-1)
    if not longer:
        return model.fit(X[rows], y[rows])
    leaves = 255 if len(y) > 100_000 else 63
    model.set_params(n_estimators=1000, num_leaves=leaves, min_child_weight=1, colsample_bytree=0.8)
    stops = rows & (np.random.default_rng(1).random(len(y)) < 0.1)
    return model.fit(
        X[rows & ~stops],
        y[rows & ~stops],
        eval_set=[(X[stops], y[stops])],
        callbacks=[lightgbm.early_stopping(30, verbose=False)],
    )
