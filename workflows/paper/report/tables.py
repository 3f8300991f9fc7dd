"""The tables, each from one experiment's records."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from workflows.paper.methods import BITS
from workflows.paper.report.style import METHODS, name_of


def markdown(table: pd.DataFrame) -> str:
    rows = [[table.index.name, *table.columns], ["---"] + ["--:"] * table.shape[1]]
    rows += table.fillna("").reset_index().to_numpy().tolist()
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def by_method(cells: pd.Series) -> pd.DataFrame:
    """Cells indexed by method, bits and m, as a row a method. Floats stand under b = 1."""
    several = cells.index.get_level_values("m").nunique() > 1
    columns: dict[tuple[int, int], dict[str, str]] = {}
    for (method, bits, m), cell in cells.items():
        columns.setdefault((bits if bits in BITS else 1, m), {})[method] = cell
    table = pd.DataFrame(
        {f"b={b}" + f", m={m}" * several: columns[b, m] for b, m in sorted(columns)}
    )
    return table.loc[[m for m in METHODS if m in table.index]].rename(name_of).rename_axis("method")


def _groups(records: pd.DataFrame) -> pd.api.typing.DataFrameGroupBy:
    return records[records.m > 0].groupby(["method", "bits", "m"])


def means(records: pd.DataFrame, digits: int) -> pd.DataFrame:
    return by_method(_groups(records).value.mean().map(f"{{:.{digits}f}}".format))


def memory(records: pd.DataFrame) -> pd.DataFrame:
    return by_method(_groups(records).stored.first().map("{:,}".format))


def scatter(records: pd.DataFrame) -> pd.DataFrame:
    squares = records.assign(value=(records.value - records.exact) ** 2)
    return by_method(np.sqrt(_groups(squares).value.mean()).map("{:.3f}".format))


def decay_rates(records: pd.DataFrame) -> pd.Series:
    """The fitted a in λ⁻ᵃ for Sigma-Delta and in a^−λ for beta, by family, setting and bits."""
    rates = {}
    for key, rows in records.groupby(["family", "setting", "bits"]):
        power_law = key[0] == "sigma-delta"
        x = np.log(rows.block) if power_law else rows.block
        slope = -np.polyfit(x, np.log(rows.value), 1)[0]
        rates[key] = slope if power_law else np.exp(slope)
    return pd.Series(rates)


def decay(records: pd.DataFrame) -> pd.DataFrame:
    table = decay_rates(records).map("{:.2f}".format).unstack().add_prefix("b=")
    names = {"sigma-delta": "ΣΔ, r = {:g}: a in λ^−a", "beta": "beta, β = {:g}: a in a^−λ"}
    labels = [names[family].format(setting) for family, setting in table.index]
    return table.set_axis(pd.Index(labels, name="fitted rate"))


def spectral(records: pd.DataFrame) -> pd.DataFrame:
    table = records.drop(columns="seed").groupby(["bits", "block"]).mean()
    labels = [f"b={b}, λ={block}" if b in BITS else name_of("float") for b, block in table.index]
    table = table.map("{:.3f}".format, na_action="ignore").set_axis(["Δ₁", "Δ₂", "δ/η"], axis=1)
    return table.set_axis(pd.Index(labels, name="setting"))


def budget(records: pd.DataFrame) -> pd.DataFrame:
    table = records.groupby("quantizer", sort=False).mean()
    columns = {
        "bits_per_component": ("bits a component", "{:g}"),
        "gain": ("gain", "{:.2f}"),
        "noise": ("noise", "{:.4f}"),
        "components": ("components", "{:g}"),
        "ridge": ("ridge MSE", "{:.3f}"),
        "svm": ("SVM accuracy", "{:.3f}"),
    }
    cells = {title: table[name].map(form.format) for name, (title, form) in columns.items()}
    return pd.DataFrame(cells).rename("`{}`".format)


TABLES: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "memory": memory,
    "scatter": scatter,
    "decay": decay,
    "spectral": spectral,
    "power": partial(means, digits=2),
    "svm": partial(means, digits=3),
    "ridge": partial(means, digits=3),
    "budget": budget,
}
