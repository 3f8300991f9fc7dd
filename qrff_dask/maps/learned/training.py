"""Training one member of a map. Members share their variables and their rows, and nothing else.

Adam moves the frequencies, the head and the numbers' small tables. The levels' table may have
millions of rows, so each of those is moved only when it is looked up, by a step that shrinks with
the number of training rows that it has.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qrff_dask.maps.learned import loops
from qrff_dask.maps.learned.initialization import Initialization, first_sizes, free_entries
from qrff_dask.maps.learned.loops import AVERAGE, WEIGHTS
from qrff_dask.maps.learned.network import PART_ROWS, Network, Snapshot, Workspace, zeros
from qrff_dask.maps.learned.sample import CompactRows
from qrff_dask.native.levels import CHANNELS
from qrff_dask.native.losses import LossTotals

_WARMUP_STEPS = 50
_MIN_EPOCH_STEPS = 8

# Rows are shuffled in windows that stay in the cache, and that are long enough to repay the work.
_WINDOW_BYTES = 2**22
_MIN_WINDOW_ROWS = 4096

# Noise is added to the channels against memorizing. Those that matter can grow above it.
_NOISE_STD = 0.15
_NOISE_ROWS = 256

# Neighbouring knots are pulled together at this rate an epoch, by at most so much a step.
_SMOOTHING = 10.0
_MAX_SMOOTHING_MOVE = 0.02

# More rows than this guard against memorizing by themselves, and have finer detail to learn. The
# noise and Adam's rates then fall as these powers of the rows.
_FEW_ROWS = 30_000
_NOISE_POWER = 0.5
_RATE_POWER = 0.12
_LATER_RATE = 0.5  # Each further cycle has this share of the rates, so that it undoes less.

# The rates of categories and pairs are over the square root of a level's rows, with so many more.
_CATEGORY_RATE = 0.5
_PAIR_RATE = 1.2
_PRIOR_ROWS = 20
_LEVEL_DECAY = 0.1
_LEVEL_SCHEDULE_POWER = 0.3  # A level is met seldom, so its rate must stay high for longer.

# A category with n rows is replaced by the shared row with a chance of 1/(1 + √n). That trains the
# shared row, and keeps the map from relying on rare levels. Pairs have this share of that chance.
_PAIR_DROP = 0.1

# From the second epoch on, a pair's small cells hold the very targets that they are asked for, and
# the map would come to trust them blindly. So each epoch begins by shrinking them to this share,
# unless too little of the cycle is left to learn them again.
_PAIR_MEMORY = 0.1
_LAST_FORGETTING = 0.8


@dataclass(frozen=True, eq=False, kw_only=True)
class Cycle:
    """One run of Adam from a high rate down to zero, which is the same for all members.

    It has so many `steps` of `batch` rows each, and there are so many training `rows` in all.
    `noise` is the quantizer's, relative to the signal's power.
    """

    index: int
    network: Network
    initialization: Initialization
    steps: int
    batch: int
    rows: int
    noise: float
    seed: int

    @property
    def epoch_steps(self) -> float:
        return max(_MIN_EPOCH_STEPS, self.rows / self.batch)


class Member(NamedTuple):
    """A member in training.

    Attributes
    ----------
    adam, levels, sizes
        The state of `loops.adam`, and the table and the sizes of `loops.update_levels`.
    totals
        The sums of the loss over its latest steps, as each row was met.
    """

    number: int
    adam: np.ndarray
    levels: np.ndarray
    sizes: np.ndarray
    totals: LossTotals

    def snapshot(self) -> Snapshot:
        return Snapshot(self.adam[AVERAGE].copy(), self.levels)


def begin(cycle: Cycle, number: int, before: Network | None, kept: Snapshot | None) -> Member:
    """Start a cycle, from any weights that were `kept` from the network `before`."""
    network, rng = cycle.network, np.random.default_rng([cycle.seed, number, cycle.index])
    start = (before, kept) if before and kept else None
    adam, (vector, levels) = network.vectors(4), cycle.initialization.draw(network, start, rng)
    adam[WEIGHTS] = adam[AVERAGE] = vector
    sizes = zeros(len(network.variables.level_starts) - 1)
    return Member(number, adam, levels, sizes, LossTotals.zeros(network.goal.outputs))


def advance(
    cycle: Cycle, before: Member, steps: range, skipped: int, *parts: CompactRows
) -> Member:
    """Take these steps of the cycle, on the batches of `parts` after the first `skipped` ones."""
    if not any(part.size for part in parts):
        return before
    network, variables = cycle.network, cycle.network.variables
    # A task may run twice, so it must not change its argument.
    adam, levels = network.vectors(len(before.adam)), _LevelTable(cycle, before)
    adam[:] = before.adam
    work, layers = Workspace(network, levels.table), network.empty_layers()
    gradient = network.vectors(1)[0]
    weights, grad = network.views(adam[WEIGHTS]), network.views(gradient)
    rates, decays = cycle.initialization.rates(network, cycle.epoch_steps)
    scarcity = min(1, _FEW_ROWS / cycle.rows)
    rates *= scarcity**_RATE_POWER * _LATER_RATE**cycle.index

    # Drawing fresh noise for every step would be slow, so each takes a window of one long draw.
    rng = np.random.default_rng([cycle.seed, before.number, cycle.index, steps.start, 0])
    spare = _NOISE_ROWS * network.width
    noise = rng.standard_normal(work.channels.size + spare, np.float32)
    offsets = iter(rng.integers(spare, size=len(steps) * cycle.batch // PART_ROWS))
    work.noise_sizes[:] = _NOISE_STD * scarcity**_NOISE_POWER * first_sizes(variables)

    # Quantization noise costs what a ridge penalty does, in proportion to the loss's curvature.
    usual = network.goal.loss.max_curvature / network.goal.outputs
    penalty = np.float32(cycle.noise / 2 * (before.totals.curvatures.mean() or usual))
    # A gradient that is only chance moves an embedding by its rate over √(steps in an epoch).
    pull = min(0.25, _SMOOTHING / cycle.epoch_steps)
    max_move = _MAX_SMOOTHING_MOVE / np.sqrt(cycle.epoch_steps)
    links = free_entries(variables)[1]

    key = [cycle.seed, before.number, cycle.index, steps.start - skipped]
    for step, batch in zip(steps, _batches(cycle, parts, key, skipped), strict=False):
        warmup = min(1, (step + 1) / _WARMUP_STEPS)
        schedule = warmup * (1 + np.cos(np.pi * step / cycle.steps)) / 2
        levels.forget_pairs_if_due(step)
        network.layers(weights, layers)
        for total in work.grad:
            total.fill(0)
        for part in batch.split(PART_ROWS):
            work.noise = noise[next(offsets) :]
            work.step(layers, part)
            levels.update(part, work.channels_grad, schedule)
        network.backward(weights, layers, work.grad, grad)
        np.add(grad.head, penalty * weights.head, out=grad.head)
        loops.adam(gradient, rates, decays, schedule, step + 1, adam)
        loops.smooth(links, schedule * pull, schedule * max_move, weights.embeddings)
    return Member(before.number, adam, levels.table, levels.sizes, work.totals)


class _LevelTable:
    """A copy of a member's embeddings of categories and pairs, with the way that they are moved."""

    def __init__(self, cycle: Cycle, member: Member) -> None:
        variables, self._cycle = cycle.network.variables, cycle
        self.table, self.sizes = zeros(*member.levels.shape), member.sizes.copy()
        self.table[:] = member.levels
        self._pairs = slice(variables.level_starts[-1 - variables.n_pairs], None)
        self._starts = variables.channel_starts[variables.n_numbers :]
        self._masks = (np.arange(CHANNELS) < np.diff(self._starts)[:, None]).astype(np.float32)
        # More epochs give a level more steps, which can then be shorter.
        factor = _CATEGORY_RATE / max(1, cycle.steps / cycle.epoch_steps) ** 0.25
        self._rates = np.float32(factor) / np.sqrt(variables.counts + _PRIOR_ROWS)
        self._rates[self._pairs] *= _PAIR_RATE / _CATEGORY_RATE

    def update(self, rows: CompactRows, channels_grad: np.ndarray, schedule: float) -> None:
        if len(self.table):
            sizes = self._rates, schedule**_LEVEL_SCHEDULE_POWER, _LEVEL_DECAY, self.sizes
            layout = rows.levels, self._starts, self._masks
            loops.update_levels(*layout, channels_grad, *sizes, self.table)

    def forget_pairs_if_due(self, step: int) -> None:
        epoch_steps = int(self._cycle.epoch_steps)
        if (
            step % epoch_steps == 0
            and step + epoch_steps / 2 < _LAST_FORGETTING * self._cycle.steps
        ):
            self.table[self._pairs] *= _PAIR_MEMORY


def _batches(
    cycle: Cycle, parts: Sequence[CompactRows], key: list[int], skipped: int
) -> Iterator[CompactRows]:
    """Yield batches without end, which take every row once an epoch.

    Each part is in a random order already. A window takes the same share of every part, so that
    sorted rows arrive mixed, and is then shuffled. Some of its rows may be taken twice to fill it.
    """
    variables, rows = cycle.network.variables, sum(part.size for part in parts)
    count = min(-(-rows * variables.row_bytes // _WINDOW_BYTES), -(-rows // _MIN_WINDOW_ROWS))
    steps = -(-max(rows // count, _MIN_WINDOW_ROWS) // cycle.batch)
    chances = 1 / (1 + np.sqrt(variables.counts))
    chances[variables.level_starts[-1 - variables.n_pairs] :] *= _PAIR_DROP
    for index in itertools.count(skipped // steps):
        epoch, place = divmod(index, count)
        share = np.random.default_rng([*key, epoch, 1]).permutation(count)[place]
        window = CompactRows.joined(
            *(p.between(p.size * share // count, p.size * (share + 1) // count) for p in parts)
        )
        if not window.size:
            continue
        rng, size = np.random.default_rng([*key, index, 2]), steps * cycle.batch
        orders = np.tile(np.arange(window.size), (-(-size // window.size), 1))
        window = window.take(rng.permuted(orders, axis=1).ravel()[:size]).unpacked(variables)
        window.weights[:] /= cycle.batch
        if window.levels.size:
            draw = rng.integers(2**32, dtype=np.uint32)
            loops.drop_levels(chances, variables.level_starts, draw, window.levels)
        first = max(0, skipped - index * steps) * cycle.batch
        yield from window.between(first, size).split(cycle.batch)
