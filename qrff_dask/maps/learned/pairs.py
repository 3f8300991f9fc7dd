"""Finding the pairs of variables whose cells know something that a quickly trained scout does not.

A pair is judged by going through the rows once, and predicting each row's residual by the shrunken
mean of the earlier rows in its cell. No row is predicted from itself, so a pair of many small cells
gains nothing by chance. All pairs are screened on some of the rows. The best are then tried on more
rows at finer and coarser cells, and are taken one by one for what each adds to those before it.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from qrff_dask.maps.learned import training
from qrff_dask.maps.learned.export import variable_importances
from qrff_dask.maps.learned.network import predict_scores
from qrff_dask.maps.learned.raw import LevelCounts
from qrff_dask.maps.learned.sample import CompactRows
from qrff_dask.maps.learned.variables import Pair, Variables
from qrff_dask.native.arrays import Doubles, Floats, Floats2D, Int32s, Out
from qrff_dask.native.jit import loop
from qrff_dask.native.levels import PAIR_BITS, hash_slot
from qrff_dask.native.tiles import scratch
from qrff_dask.native.warps import POSITION_BITS

_MAX_ROWS = 2**19
_MAX_OUTPUTS = 3
_SCREENED_ROWS = 2**17
_SCREENED_VARIABLES = 20
_FINALISTS = 24
_MAX_PAIRS = 10
_PRIOR_ROWS = 20.0  # A cell's mean is shrunk as if it had so many more rows, with a residual of 0.
_MIN_GAIN = 0.002  # A pair must explain this share of the squared residuals.
_MIN_CELL_ROWS = 4
_MAX_CELLS = 2**16 - 1  # With the shared row, a uint16 can number them.
_TAKEN_SHARE = 0.5  # A chosen pair leaves the rest of its predictions to be shared with others.

# A number's cells start as its pieces, halved. Other shifts are tried in steps of this size.
_FIRST_SHIFT = POSITION_BITS - 1
_SHIFT_STEP = 2
_FINE_SHIFT = POSITION_BITS - 5
_MAX_SHIFT = POSITION_BITS + 4
_ONE_CELL_SHIFT = 16  # This leaves nothing of a number's position.
_MIN_SHIFT_GAIN = 1.02


def scout_pairs(cycle: training.Cycle, *parts: CompactRows) -> dict[Pair, LevelCounts]:
    """Train the scout on some rows, and return the best pairs with the counts of their cells."""
    network, size = cycle.network, sum(part.size for part in parts)
    if not size:
        return {}
    member = training.begin(cycle, 0, None, None)
    scout = training.advance(cycle, member, range(cycle.steps), 0, *parts).snapshot()
    rows = CompactRows.joined(*(p.between(0, -(-p.size * _MAX_ROWS // size)) for p in parts))
    rows = rows.take(np.random.default_rng(cycle.seed).permutation(rows.size)).unpacked(
        network.variables
    )
    scores = predict_scores(network, scout, rows)
    gradients = np.empty_like(scores)
    network.goal.loss.evaluate(scores, rows.targets, rows.weights, gradients)
    worst = np.argsort(-np.square(gradients).sum(axis=0), kind="stable")[:_MAX_OUTPUTS]
    importances = variable_importances(network, scout, rows)
    chosen = np.sort(np.argsort(-importances, kind="stable")[:_SCREENED_VARIABLES]).tolist()

    found = {}
    for pair in PairSearch(network.variables, chosen, rows, gradients[:, worst]).best_pairs():
        keys, counts = _count_cells(network.variables, pair, parts)
        found[pair] = LevelCounts(keys, counts * cycle.rows // size)  # These may be one buffer's.
    return found


class PairSearch:
    """Judges pairs of the `chosen` variables. The rows must be in a random order."""

    def __init__(
        self, variables: Variables, chosen: list[int], rows: CompactRows, residuals: np.ndarray
    ) -> None:
        self._variables = variables
        self._positions = {v: _positions(variables, rows, v) for v in chosen}
        self._residuals = np.array(residuals.T, np.float32, order="C")

    def best_pairs(self) -> list[Pair]:
        least = _MIN_GAIN * np.square(self._residuals).sum(dtype=np.float64)
        finalists = sorted(map(self._with_best_shifts, self._screened()), reverse=True)
        pairs: list[Pair] = []
        while finalists and len(pairs) < _MAX_PAIRS and finalists[0][0] > least:
            # Gains only fall as pairs are taken, so only the leader's must be brought up to date.
            _, pair = finalists.pop(0)
            gain = self._gain(pair)
            if gain > least and (not finalists or gain >= finalists[0][0]):
                self._gain(pair, subtract=_TAKEN_SHARE)
                pairs.append(pair)
            else:
                finalists = sorted([*finalists, (gain, pair)], reverse=True)
        return pairs

    def _screened(self) -> list[Pair]:
        """Return the finer tables that gain anything, and the pairs that gain the most.

        Two plain numbers are not paired. The frequencies already fit what is smooth in them, and
        their small cells mostly single out days or places, which says nothing about later rows.
        """
        is_plain, numbers = self._variables.is_plain_number, self._variables.n_numbers
        shifts = {v: _FIRST_SHIFT if v < numbers else 0 for v in self._positions}
        pairs = [
            Pair(a, shifts[a], b, shifts[b])
            for a, b in itertools.combinations(shifts, 2)
            if not (is_plain[a] and is_plain[b])
        ]
        pairs.sort(key=lambda pair: -self._gain(pair, _SCREENED_ROWS))
        fine = [Pair(v, _FINE_SHIFT, v, _ONE_CELL_SHIFT) for v in shifts if v < numbers]
        return [pair for pair in fine if self._gain(pair, _SCREENED_ROWS) > 0] + pairs[:_FINALISTS]

    def _with_best_shifts(self, pair: Pair) -> tuple[float, Pair]:
        """Make each number's cells finer while that gains, or else coarser. Return the gain too."""
        best, numbers = self._gain(pair), self._variables.n_numbers
        for v, name in {pair.b: "shift_b", pair.a: "shift_a"}.items():
            first = getattr(pair, name)
            for step in (-_SHIFT_STEP, _SHIFT_STEP) if v < numbers else ():
                for shift in range(first + step, -1 if step < 0 else _MAX_SHIFT + 1, step):
                    other = pair._replace(**{name: shift})
                    if (gain := self._gain(other)) <= max(0, best * _MIN_SHIFT_GAIN):
                        break
                    best, pair = gain, other
                if getattr(pair, name) != first:
                    break
        return best, pair

    def _gain(self, pair: Pair, rows: int | None = None, subtract: float = 0.0) -> float:
        """Return the fall in the squared residuals of the first so many rows, or of all."""
        gain, a, b = np.zeros(1), self._positions[pair.a][:rows], self._positions[pair.b][:rows]
        cells = scratch("cells", 1 << (len(a) // 2).bit_length(), 2)
        for residuals in self._residuals:
            cells.fill(0)
            _explain(a, pair.shift_a, b, pair.shift_b, subtract, cells, residuals, gain)
        return float(gain[0])


def _count_cells(variables: Variables, pair: Pair, parts: Sequence[CompactRows]) -> LevelCounts:
    """Return the keys of the pair's cells that have rows enough for an embedding."""

    def keys(rows: CompactRows) -> np.ndarray:
        a, b = (_positions(variables, rows, v).astype(np.int64) for v in (pair.a, pair.b))
        return (a >> pair.shift_a << PAIR_BITS) + (b >> pair.shift_b)

    counts = LevelCounts.of(np.concatenate([keys(part.unpacked(variables)) for part in parts]))
    return counts.commonest(_MAX_CELLS, _MIN_CELL_ROWS)


def _positions(variables: Variables, rows: CompactRows, v: int) -> np.ndarray:
    """Return the rows' positions in one variable, as `Warps.locate` gives them."""
    if (table := v - variables.n_numbers) < 0:
        return rows.numbers[:, v].astype(np.int32)
    return rows.levels[:, table] - np.int32(variables.level_starts[table])


@loop
def _explain(
    a: Int32s,
    shift_a: int,
    b: Int32s,
    shift_b: int,
    subtract: np.float32,
    cells: Out[Floats2D],
    residuals: Out[Floats],
    gain: Out[Doubles],
) -> None:
    """Add the fall in the squared residuals to `gain`, and `subtract` a share of the predictions.

    `cells` holds a sum and a count in each of its slots, which cells may share by chance.
    """
    total = 0.0
    for r in range(a.size):
        key = (np.int64(a[r]) >> shift_a << PAIR_BITS) + (b[r] >> shift_b)
        slot, residual = hash_slot(key, 0, len(cells)), residuals[r]
        prediction = cells[slot, 0] / (cells[slot, 1] + np.float32(_PRIOR_ROWS))
        total += prediction * (np.float32(2) * residual - prediction)
        cells[slot, 0] += residual
        cells[slot, 1] += np.float32(1)
        residuals[r] = residual - subtract * prediction
    gain[0] += total
