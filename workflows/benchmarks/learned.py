"""The learned kernel beside LightGBM, on small tables, and for its bytes."""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
import scipy.sparse
from sklearn.model_selection import KFold, cross_val_score

import qrff_dask as qd
from workflows.benchmarks import datasets
from workflows.benchmarks.common import fastest, one_thread, print_table, processor_time, run_parts
from workflows.paper.report import style

TWELVE = "letter ijcnn1 magic adult spambase flights kin40k diamonds bike CASP pol puma32H".split()  # noqa: SIM905
SMALL = ("concrete", "credit", "wine")
CURVES = ("letter", "bike")
BYTES = (16, 32, 64, 128, 256, 512, 1024)
_TIMED_ROWS = 5000


def load(name: str, folder: Path) -> tuple[datasets.Split, list[str]]:
    """Dense arrays, and for each of their columns the table's column that it comes from."""
    files = datasets.SETS[name]
    if name == "adult":
        files = files._replace(test=datasets.SETS["magic"].test)
    with tempfile.TemporaryDirectory() as scratch:
        train, test = files.tables(folder, Path(scratch))
        arrays = [array.compute() for array in (train.X, train.y, test.X, test.y)]
    X, y, X_test, y_test = (a.toarray() if scipy.sparse.issparse(a) else a for a in arrays)
    kept = slice(3, None, 4) if name == "ijcnn1" else slice(None)
    names = train.feature_names or list(map(str, range(X.shape[1])))
    return datasets.Split(X, y, X_test[kept], y_test[kept]), [n.partition("=")[0] for n in names]


def with_category_codes(X: np.ndarray, owners: list[str]) -> tuple[np.ndarray, list[int]]:
    """X with a code in place of each run of one-hot columns, and the indices of those codes."""
    groups = [X[:, np.array(owners) == owner] for owner in dict.fromkeys(owners)]
    columns = [
        np.where(g.any(axis=1), g.argmax(axis=1), np.nan) if g.shape[1] > 1 else g[:, 0]
        for g in groups
    ]
    return np.column_stack(columns), [i for i, g in enumerate(groups) if g.shape[1] > 1]


def stopped_early(kind: type, X: np.ndarray, y: np.ndarray, categories: list[int]) -> Any:
    held = np.random.default_rng(0).random(len(y)) < 0.1
    settings = {"learning_rate": 0.05, "num_leaves": 63, "min_child_weight": 1}
    return kind(n_estimators=2000, n_jobs=1, verbose=-1, **settings).fit(
        X[~held],
        y[~held],
        categorical_feature=categories,
        eval_set=[(X[held], y[held])],
        callbacks=[lightgbm.early_stopping(50, verbose=False)],
    )


def ours(name: str, encoder: Any) -> Any:
    kind = qd.KernelSGDRegressor if datasets.SETS[name].regression else qd.KernelSGDClassifier
    return kind(encoder=encoder)


def _compared(name: str, options: Any) -> list[float]:
    (X, y, X_test, y_test), owners = load(name, options.data)
    (coded, categories), (coded_test, _) = (with_category_codes(a, owners) for a in (X, X_test))
    kind = lightgbm.LGBMRegressor if datasets.SETS[name].regression else lightgbm.LGBMClassifier
    plain = kind(n_jobs=1, verbose=-1).fit(coded, y, categorical_feature=categories)
    their_time, stopped = processor_time(partial(stopped_early, kind, coded, y, categories))
    model = ours(
        name,
        qd.LearnedRFF(random_state=options.seed, categorical=categories, effort=options.effort),
    )
    our_time, _ = processor_time(partial(model.fit, coded, y))
    rows = np.arange(_TIMED_ROWS) % len(y_test)
    calls = [partial(stopped.predict, coded_test[rows]), partial(model.predict, coded_test[rows])]
    theirs, mine = fastest(dict(enumerate(calls)), 2).values()
    best = max(peer.score(coded_test, y_test) for peer in (plain, stopped))
    score, size = model.score(coded_test, y_test), model.encoder_.bytes_per_row_
    return [best, score, (1 - score) / (1 - best), size, their_time, our_time, theirs / mine]


def compile_loops() -> None:
    X = np.random.default_rng(0).normal(size=(12_000, 3)).astype(np.float32)
    X[:, 2] = X[:, 2].round()
    for name, y in [
        ("bike", X[:, 0]),
        ("magic", X[:, 0] > 0),
        ("letter", X[:, 0].argsort().argsort() // 462),
    ]:
        ours(name, qd.LearnedRFF(64, categorical=[2], effort=0.1)).fit(X, y).predict(X)


def _table_rows(options: Any) -> Iterator[list[str]]:
    forms, results = (".4f", ".4f", ".2f", ",.0f", ".1f", ".1f", ".0f"), []
    for name in options.sets:
        results.append(_compared(name, options))
        yield [name + ", R²" * datasets.SETS[name].regression, *map(format, results[-1], forms)]
    _, _, ratios, sizes, theirs, mine, speeds = np.transpose(results)
    error, speed = np.exp(np.log([ratios, speeds]).mean(axis=1))
    yield ["geometric mean", "", "", f"{error:.2f}", "", "", "", f"{speed:.0f}"]
    yield ["median", "", "", f"{np.median(ratios):.2f}", f"{np.median(sizes):.0f}", "", "", ""]
    yield ["all", "", "", "", "", f"{theirs.sum():.1f}", f"{mine.sum():.1f}", ""]


def tables(options: Any) -> None:
    with one_thread(), warnings.catch_warnings(action="ignore"):
        compile_loops()
        header = ["set", "LightGBM", "ours", "error ratio", "bytes a row", "LightGBM, s", "ours, s"]
        print_table("Beside LightGBM, on one thread", [*header, "predict ×"], _table_rows(options))


def _small_row(name: str, options: Any) -> list[str]:
    data, _ = load(name, options.data)
    X, y = np.vstack([data.X, data.X_test]), np.r_[data.y, data.y_test]
    regression = datasets.SETS[name].regression
    ridge = qd.KernelRidge if regression else qd.KernelRidgeClassifier
    learned = qd.LearnedRFF(random_state=options.seed)
    models = ridge(), ridge(encoder=learned), ours(name, learned)
    folds = KFold(5, shuffle=True, random_state=0)
    scores = (cross_val_score(model, X, y, cv=folds).mean() for model in models)
    return [name + ", R²" * regression, *(f"{score:.3f}" for score in scores)]


def small(options: Any) -> None:
    header = ["set", "fixed, ridge", "learned, ridge", "learned, SGD"]
    print_table("Five folds", header, (_small_row(name, options) for name in SMALL))


def curves(options: Any) -> None:
    quantizers = {"beta": qd.Beta(), "sigma-delta-1": qd.SigmaDelta(), "phase": qd.Phase()}
    figure, axes = style.grid(1, len(CURVES), 3.8)
    for name, ax in zip(CURVES, axes.flat, strict=True):
        data, _ = load(name, options.data)
        for kind, line in ((qd.QuantizedRFF, ":"), (qd.LearnedRFF, "-")):
            for method, quantizer in quantizers.items():
                widths = (int(8 * size / quantizer.bits_per_component) for size in BYTES)
                models = (ours(name, kind(p, quantizer=quantizer)) for p in widths)
                errors = [1 - m.fit(data.X, data.y).score(data.X_test, data.y_test) for m in models]
                label = f"{kind.__name__}, {type(quantizer).__name__}"
                print(f"{name}, {label}: {np.round(errors, 4).tolist()}", flush=True)
                ax.plot(
                    BYTES, errors, **style.line_of(method) | {"label": label, "linestyle": line}
                )
        style.log_ticks(ax, BYTES)
        error = "1 − R²" if datasets.SETS[name].regression else "1 − accuracy"
        ax.set(title=name, xlabel="bytes a row", ylabel=error, yscale="log")
    style.legend(figure, axes[0, 0], 3)
    style.save(figure, options.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of public files")
    parser.add_argument("--sets", nargs="+", choices=TWELVE, default=TWELVE)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--figure", type=Path, default=Path("docs/images/bytes.png"))
    run_parts(parser, [tables, small, curves])
