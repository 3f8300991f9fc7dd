"""The maximum mean discrepancy of two samples, and the test that it is zero."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from qrff_dask.coding.hashing import seed_of
from qrff_dask.coding.quantizers.phase import Phase
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.encoders.quantized import QuantizedRFF
from qrff_dask.engine.events import job
from qrff_dask.engine.inputs import require_rows
from qrff_dask.engine.threads import one_blas_thread
from qrff_dask.errors import InputError, flag, real_number, whole_number
from qrff_dask.facts import Described
from qrff_dask.feature_map import FeatureMap, map_of
from qrff_dask.intake import take_data, take_rows
from qrff_dask.passes.features import Source
from qrff_dask.stats.bins import Binned, bin_samples, bin_size, equal_edges
from qrff_dask.stats.permutation import permute
from qrff_dask.stats.reference import Reference
from qrff_dask.store.handle import CodeStore


@dataclass(frozen=True, eq=False)
class MMDResult(Described):
    """`statistic` is the biased MMD², and `null_distribution` its permuted values.

    `pvalue` ≤ `level` just when the statistic exceeds `threshold`. With several bandwidths `pvalue`
    is for them all together, and the rest describes the one with the most evidence, `gamma`.
    """

    statistic: float
    pvalue: float
    threshold: float
    level: float
    gamma: Any
    null_distribution: np.ndarray = field(repr=False)
    _sizes: tuple[int, int, int] = field(repr=False)
    _map: FeatureMap = field(repr=False)
    _gap: np.ndarray = field(repr=False)

    def witness(self, X: Any) -> Any:
        """For each row of X or of a store: positive where a is the denser, negative where b is.

        Sort by it to find the rows in which the samples differ. Lazy unless X is in memory.
        """
        source, factor = Source.of(X, self._map), 1 / self._map.coder.gain
        return source.apply("witness", partial(_along, self._gap), (), np.float64, factor)

    def _facts(self) -> dict[str, Any]:
        return {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "threshold": self.threshold if np.isfinite(self.threshold) else None,
            "level": self.level,
            "different": self.pvalue <= self.level,
            "gamma": np.asarray(self.gamma).tolist(),
            **dict(zip(("rows_a", "rows_b", "rows_per_bin"), self._sizes, strict=True)),
            "permutations": len(self.null_distribution),
        }


@job()
def mmd(a: Any, b: Any, *, unbiased: bool = False, encoder: Encoder | None = None) -> float:
    """MMD²: the squared distance between the mean decoded rows of two samples.

    `unbiased` leaves out each row's product with itself, where the quantization noise sits, and
    can be negative. The samples and `encoder` are as in `mmd_test`.
    """
    unbiased = flag("unbiased", unbiased)
    _, sides = _sides(a, b, encoder, 0)
    if unbiased and min(map(_length, sides)) < 2:
        raise InputError("The unbiased MMD² needs at least 2 rows in each sample, got 1.")
    one, two = _binned(sides, None, 0, squares=unbiased)
    value = np.sum((one.mean - two.mean) ** 2)
    if unbiased:
        value -= sum((s.squares / s.n - np.sum(s.mean**2)) / (s.n - 1) for s in (one, two))
    return float(value)


@job()
def mmd_test(
    a: Any,
    b: Any,
    *,
    n_permutations: int = 999,
    random_state: Any = 0,
    encoder: Encoder | None = None,
    bandwidths: Any = None,
    level: float = 0.05,
) -> MMDResult:
    """Test whether two samples come from one distribution, by permutation, in one pass.

    Each of a and b is a store, a `Reference` or raw rows. Raw rows take the other side's encoder.
    If both are raw, `encoder` (by default 1,024 `Phase` components) is fitted to them pooled, which
    reads them once more.

    `bandwidths`, for raw rows, are factors on the kernel's length scale that are tested together
    at one level, such as (0.25, 0.5, 1, 2, 4).
    """
    count, seed = whole_number("n_permutations", n_permutations, 1, 10**7), seed_of(random_state)
    level = real_number("level", level, 0, 1)
    fitted, sides = _sides(a, b, encoder, seed)
    maps = [fitted]
    if bandwidths is not None:
        if any(isinstance(side, CodeStore | Reference) for side in (a, b)):
            raise InputError("A store has one bandwidth. Pass raw rows to test several.")
        if np.ndim(bandwidths) != 1 or not 0 < len(bandwidths) <= 32:
            raise InputError(
                f"bandwidths must list 1 to 32 factors, as (0.5, 1, 2), got {bandwidths!r}."
            )
        maps = [fitted.widened(real_number("each bandwidth", f, 0)) for f in bandwidths]

    n_a, n_b = map(_length, sides)
    size = bin_size(n_a, n_b)
    if any(isinstance(side, Reference) for side in sides):
        size = 1 << size.bit_length() - 1
    one, two = _binned(sides, size, seed, coders=[e.coder for e in maps])
    with one_blas_thread():
        found = permute(one, two, count, seed)
    observed, null = found.values[found.kernel, 0], found.values[found.kernel, 1:]
    allowed = int(level * (count + 1) + 1e-9)
    return MMDResult(
        float(observed),
        found.pvalue,
        float(np.sort(null)[-allowed]) if allowed else np.inf,
        level,
        maps[found.kernel].gamma,
        null,
        (n_a, n_b, size),
        maps[found.kernel],
        (one.mean - two.mean)[found.kernel],
    )


def _sides(a: Any, b: Any, encoder: Any, seed: int) -> tuple[FeatureMap, list[Source | Reference]]:
    """The one encoder of both samples, and the samples counted."""
    made = next((map_of(side) for side in (a, b) if isinstance(side, CodeStore | Reference)), None)
    recipe = recipe_of(encoder or QuantizedRFF(1024, quantizer=Phase(), random_state=seed))
    if made and encoder is not None and not recipe.fitted:
        raise InputError("A store brings its own encoder, so leave out encoder=.")
    fitted = recipe.fitted or made
    if fitted is None:
        samples = [take_data(side, own_targets=False) for side in (a, b)]
        if samples[0].X.tail != samples[1].X.tail:
            raise InputError(
                "The samples must have the same columns, got "
                f"{samples[0].X.tail[0]} and {samples[1].X.tail[0]}."
            )
        take_rows(b, samples[0].layout)
        fitted = recipe.fit(samples)
        a, b = (sample.X for sample in samples)
    sides: list[Source | Reference] = []
    for side in (a, b):
        if not isinstance(side, Reference):
            side = Source.of(side, fitted).counted()
        elif map_of(side).fingerprint != fitted.fingerprint:
            raise InputError(
                "The reference was made by a different encoder. Use one for both samples."
            )
        require_rows(_length(side))
        sides.append(side)
    return fitted, sides


def _length(side: Source | Reference) -> int:
    return len(side.rows if isinstance(side, Source) else side)


def _binned(
    sides: list[Source | Reference], size: int | None, seed: int, **options: Any
) -> list[Binned]:
    """In bins of `size` rows, or with None only as totals."""
    unread = [
        (side, equal_edges(len(side.rows), size) if size else np.empty(0, int))
        for side in sides
        if isinstance(side, Source)
    ]
    read = iter(bin_samples(unread, seed, **options) if unread else [])
    return [next(read) if isinstance(side, Source) else side._binned(size or 1) for side in sides]


def _along(direction: np.ndarray, features: np.ndarray) -> np.ndarray:
    return features @ direction
