"""What `mmd_test` returns, and how it reads as text, JSON and HTML."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from qrff_dask.aliases import Array, Data, Description
from qrff_dask.formatting import (
    Described,
    aligned_text,
    description_html,
    description_text,
    table_html,
    value_text,
)
from qrff_dask.maps.feature_map import FeatureMap
from qrff_dask.passes.features import Source
from qrff_dask.stats.columns.testing import ColumnResult

# The table lists the changed columns, but within these bounds.
_MIN_LISTED_COLUMNS = 10
_MAX_LISTED_COLUMNS = 100


class Workings(NamedTuple):
    """What a result keeps, beyond its public attributes, for `witness`, its table and its plot."""

    map: FeatureMap
    mean_difference: np.ndarray
    joint_pvalue: float
    sizes: tuple[int, int]
    rows_per_bin: int
    columns: tuple[ColumnResult, ...]
    by_size: bool = False  # A pickled result may have its columns in the order of their evidence.


@dataclass(frozen=True, eq=False)
class MMDResult(Described):
    """The outcome of `mmd_test`.

    Attributes
    ----------
    statistic : float
        The biased MMD² of all columns jointly.
    pvalue : float
        The p-value of all bandwidths together, and with `by_column` of the columns' tests too.
    threshold : float
        With one bandwidth, the joint test rejects at `level` exactly when `statistic` exceeds it.
    level : float
        The significance level.
    gamma : float or array
        The kernel's γ. If several bandwidths were tested, this and the other attributes describe
        the one with the most evidence.
    null_distribution : array of shape (n_permutations,)
        The statistic under each permutation.
    column_pvalues : dict or None
        With `by_column`, each column's p-value by its name or position. They are adjusted for the
        number of columns, so those at or below `level` have changed. These come first, sorted by
        the size of their change, which the printed result shows.
    """

    statistic: float
    pvalue: float
    threshold: float
    level: float
    gamma: float | np.ndarray
    null_distribution: np.ndarray = field(repr=False)
    column_pvalues: dict[str | int, float] | None = field(repr=False)
    _workings: Workings = field(repr=False)

    def witness(self, X: Data) -> Array:
        """Score rows by which sample is the denser there. Sort by it to find where they differ.

        Parameters
        ----------
        X : array, frame, table or CodeStore

        Returns
        -------
        scores : float64 array of shape (rows,)
            Positive where a is the denser, and negative where b is. Lazy unless X is in memory.
        """
        fitted, scores = self._workings.map, partial(_project, self._workings.mean_difference)
        return Source.of(X, fitted).apply("witness", scores, (), np.float64, 1 / fitted.coder.gain)

    def __str__(self) -> str:
        columns = f"{aligned_text(self._column_table())}\n\n" if self.column_pvalues else ""
        return columns + description_text(self._overall())

    def _repr_html_(self) -> str:
        columns = table_html("Columns", self._column_table()) if self.column_pvalues else ""
        return columns + description_html(type(self).__name__, self._overall())

    def _description(self) -> Description:
        if not self.column_pvalues:
            return self._overall()
        changed = [name for name, pvalue in self.column_pvalues.items() if pvalue <= self.level]
        return {
            "changed_columns": changed,
            "column_sizes": {column.name: column.size for column in self._workings.columns},
            "column_pvalues": self.column_pvalues,
            **self._overall(),
        }

    def _overall(self) -> Description:
        workings = self._workings
        return {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            **({"joint_pvalue": workings.joint_pvalue} if self.column_pvalues else {}),
            "threshold": self.threshold if np.isfinite(self.threshold) else None,
            "level": self.level,
            "different": self.pvalue <= self.level,
            "gamma": np.asarray(self.gamma).tolist(),
            "rows_a": workings.sizes[0],
            "rows_b": workings.sizes[1],
            "rows_per_bin": workings.rows_per_bin,
            "permutations": len(self.null_distribution),
        }

    def _column_table(self) -> list[list[str]]:
        columns, level = self._workings.columns, self.level
        n_changed = sum(column.pvalue <= level for column in columns)
        n_listed = min(max(n_changed, _MIN_LISTED_COLUMNS), _MAX_LISTED_COLUMNS)
        rows = [["column", "size", "pvalue", "changed"]]
        for c in columns[:n_listed]:
            values = str(c.name), f"{c.size:.3f}", c.pvalue, c.pvalue <= level
            rows.append([value_text("", value) for value in values])
        if rest := columns[n_listed:]:
            changed = f"{n_changed - n_listed:,} of them" if n_changed > n_listed else "no"
            size, pvalue = max(c.size for c in rest), min(c.pvalue for c in rest)
            rows.append([f"({len(rest):,} more)", f"≤ {size:.3f}", f"≥ {pvalue:.4g}", changed])
        return rows if self._workings.by_size else [[name, *others] for name, _, *others in rows]


def column_results(result: MMDResult) -> tuple[ColumnResult, ...]:
    """Return the results of the columns that were tested, the most changed first."""
    return result._workings.columns  # noqa: SLF001  (the one way into a public class)


def _project(direction: np.ndarray, features: np.ndarray) -> np.ndarray:
    return features @ direction
