"""What a release promises to later ones: its public interface, and its codes for given calls.

This file runs against any release. With the release first on the path, it writes the pins:

    PYTHONPATH=RELEASE python tests/promises.py tests/fixtures/release-1
"""

import inspect
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse

import qrff_dask as qd

GOLDEN = (1 + 5**0.5) / 2


def _parameters(function):
    """Each as [name, kind, default], with a default of None for one that is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(thing):
    """Public attributes as None, and methods as their parameters."""
    found = {}
    for name in dir(thing):
        special = name in ("__len__", "__iter__", "__getitem__", "__enter__", "__bool__")
        if name.startswith("_") and not special:
            continue
        member = inspect.getattr_static(thing, name)
        ours = inspect.isfunction(member) and member.__module__.startswith("qrff_dask")
        found[name] = _parameters(member) if ours and not special else None
    return found


def results(folder):
    """What public calls return, and fitted estimators, by the call's name."""
    X = np.random.default_rng(0).normal(size=(60, 3))
    y, small = (X[:, 0] > 0).astype(int), {"encoder": qd.QuantizedRFF(16)}
    np.savetxt(folder / "rows.csv", np.c_[X, y], delimiter=",", header="a,b,c,y", comments="")
    store = qd.write_codes(X, folder / "codes", y=y, **small)
    from sklearn.linear_model import SGDClassifier

    estimators = [
        *(qd.KernelSGDClassifier(**small), qd.KernelSGDRegressor(**small)),
        *(qd.KernelRidge(**small), qd.KernelRidgeClassifier(**small), qd.KernelPCA(2, **small)),
        *(qd.Incremental(SGDClassifier(), **small), qd.QuantizedRFF(16)),
    ]
    return {
        "read": qd.read(folder / "rows.csv", target="y"),
        "write_codes": store,
        "verify": store.verify(),
        "plan": qd.plan(X, **small),
        "mmd_test": qd.mmd_test(X, X + 1, **small),
        "Reference": qd.Reference(store),
        "diagnose": qd.diagnose(X, **small),
        "feature_gram": qd.feature_gram(store),
        "tune": qd.tune(X, y, bytes_per_row=16, max_components=32),
        **{type(model).__name__: model.fit(X, y) for model in estimators},
    }


def names():
    """Every public name: its parameters, and a class's members and foreign or public bases."""
    found = {}
    for name in qd.__all__:
        thing = getattr(qd, name)
        is_class = inspect.isclass(thing)
        bases = thing.__mro__[1:] if is_class else ()
        found[name] = {
            "parameters": [] if Exception in bases else _parameters(thing),
            "members": _members(thing) if is_class else {},
            "bases": [
                base.__name__
                for base in bases
                if base.__name__ in qd.__all__
                or not (base.__module__.startswith("qrff_dask") or base.__name__[0] == "_")
            ],
        }
    return found


def returned():
    with tempfile.TemporaryDirectory() as folder:
        return {
            name: _members(result)
            for name, result in results(Path(folder)).items()
            if type(result).__module__.startswith("qrff_dask")
        }


def commands():
    """For each command, its flags by every spelling, and its arguments by position."""
    import click

    from qrff_dask.cli.main import main

    found = {}
    for name in main.list_commands(None):
        found[name] = flags = {}
        for p in main.get_command(None, name).params:
            info = p.to_info_dict()
            facts = {key: info.get(key) for key in ("required", "multiple", "nargs", "is_flag")}
            facts["default"] = info["default"] if isinstance(info["default"], int | float) else None
            facts["type"] = info["type"]["name"]
            facts["choices"] = list(info["type"].get("choices", ()))
            if isinstance(p, click.Argument):
                flags[f"argument {sum(key.startswith('argument') for key in flags)}"] = facts
            else:
                flags |= dict.fromkeys([*p.opts, *p.secondary_opts], facts)
    return found


def _encoder_calls():
    """By name: the number of columns, and the encoder's settings."""
    quantizers = [
        *(qd.Beta(), qd.Beta(1, 1.5, 5), qd.Beta(1, GOLDEN, 8), qd.Phase(), qd.Phase(7)),
        *(qd.SigmaDelta(), qd.SigmaDelta(2, 2, 7, reset=True), qd.SigmaDelta(dither=True)),
        *(qd.Stochastic(3), qd.Nearest(), qd.LloydMax(), qd.LloydMax(6), qd.Unquantized()),
    ]
    return {
        **{f"{q!r}": (5, {"n_components": 70, "quantizer": q}) for q in quantizers},
        "defaults": (5, {}),
        **{f"{d} columns": (d, {"n_components": 600}) for d in (31, 40, 100, 300, 784, 1100)},
        **{kernel: (5, {"n_components": 64, "kernel": kernel}) for kernel in ("cauchy", "matern")},
        "laplacian": (40, {"n_components": 64, "kernel": "laplacian"}),
        "gaussian": (40, {"n_components": 64, "projection": "gaussian", "random_state": 3}),
        "median": (5, {"n_components": 64, "gamma": "median"}),
        "standardize": (5, {"n_components": 64, "gamma": 0.3, "standardize": True}),
    }


def _rows(d):
    """From whole numbers, since NumPy's random streams may change."""
    counts = np.arange(1, 300 * d + 1).reshape(300, d)
    return (counts**2 * 7919 % 1009 / 256 - 2) * (1 + np.arange(d) % 3) + np.arange(d) % 5


def codes():
    """Every 15th row of the codes of 300, for each call."""
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, (d, settings) in _encoder_calls().items():
            found[name] = qd.QuantizedRFF(**settings).fit(_rows(d)).encode(_rows(d))
        forms = {
            "float32": _rows(5).astype(np.float32),
            "sparse": scipy.sparse.csr_array(_rows(50) * (_rows(50) > 5)),
        }
        for name, X in forms.items():
            found[name] = qd.QuantizedRFF(64).fit(X).encode(X)
    return {name: rows[::15] for name, rows in found.items()}


if __name__ == "__main__":
    pins = Path(sys.argv[1])
    pins.mkdir(parents=True)
    np.savez_compressed(pins / "codes.npz", **codes())
    interface = {"names": names(), "returned": returned(), "commands": commands()}
    for part, entries in interface.items():
        lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        (pins / f"{part}.json").write_text(f"{{\n{lines}\n}}\n", "utf-8")
