"""What `mmd_test` returns, and how it reads as text, JSON and HTML."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from qrff_dask.aliases import Array, Data, Facts
from qrff_dask.facts import Described, aligned_text, facts_html, facts_text, table_html, value_text
from qrff_dask.maps.feature_map import FeatureMap
from qrff_dask.passes.features import Source
from qrff_dask.stats.columns.findings import Finding

_LISTED_COLUMNS, _LISTED_CHANGED = 10, 100


class Workings(NamedTuple):
    """`gap` is the difference of the mean decoded rows, and `pvalue` that of the joint test."""

    map: FeatureMap
    gap: np.ndarray
    pvalue: float
    sizes: tuple[int, int]
    rows_per_bin: int
    findings: tuple[Finding, ...]


@dataclass(frozen=True, eq=False)
class MMDResult(Described):
    """The outcome of `mmd_test`.

    Attributes
    ----------
    statistic : float
        The biased MMD² of all columns jointly.
    pvalue : float
        For all the bandwidths together, and with `by_column` for the columns' tests as well.
    threshold : float
        With one bandwidth, the joint test rejects at `level` just when `statistic` exceeds this.
    level : float
    gamma : float or array
        The kernel's. Of several bandwidths, this and the other attributes describe the one with
        the most evidence.
    null_distribution : array of shape (n_permutations,)
        The statistic under each permutation.
    column_pvalues : dict or None
        With `by_column`, by name or position, the most changed first. They are adjusted for the
        number of columns, so those at or below `level` are the changed ones.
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
        fitted, along = self._workings.map, partial(_along, self._workings.gap)
        return Source.of(X, fitted).apply("witness", along, (), np.float64, 1 / fitted.coder.gain)

    def __str__(self) -> str:
        overall = facts_text(self._overall())
        return f"{aligned_text(self._columns())}\n\n{overall}" if self.column_pvalues else overall

    def _repr_html_(self) -> str:
        columns = table_html("Columns", self._columns()) if self.column_pvalues else ""
        return columns + facts_html(type(self).__name__, self._overall())

    def _facts(self) -> Facts:
        if not self.column_pvalues:
            return self._overall()
        changed = [name for name, pvalue in self.column_pvalues.items() if pvalue <= self.level]
        return {"changed_columns": changed, "column_pvalues": self.column_pvalues} | self._overall()

    def _overall(self) -> Facts:
        workings = self._workings
        return {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            **({"joint_pvalue": workings.pvalue} if self.column_pvalues else {}),
            "threshold": self.threshold if np.isfinite(self.threshold) else None,
            "level": self.level,
            "different": self.pvalue <= self.level,
            "gamma": np.asarray(self.gamma).tolist(),
            "rows_a": workings.sizes[0],
            "rows_b": workings.sizes[1],
            "rows_per_bin": workings.rows_per_bin,
            "permutations": len(self.null_distribution),
        }

    def _columns(self) -> list[list[str]]:
        found = self._workings.findings
        changed = sum(column.pvalue <= self.level for column in found)
        listed = min(max(changed, _LISTED_COLUMNS), _LISTED_CHANGED)
        rows = [
            [value_text("", value) for value in (str(c.name), c.pvalue, c.pvalue <= self.level)]
            for c in found[:listed]
        ]
        if rest := found[listed:]:
            more = f"{changed - listed:,} of them" if changed > listed else "no"
            rows.append([f"({len(rest):,} more)", f"≥ {rest[0].pvalue:.4g}", more])
        return [["column", "pvalue", "changed"], *rows]


def findings_of(result: MMDResult) -> tuple[Finding, ...]:
    """The columns, the most changed first. Empty unless they were tested."""
    return result._workings.findings  # noqa: SLF001  (the one way into a public class)


def _along(direction: np.ndarray, features: np.ndarray) -> np.ndarray:
    return features @ direction
