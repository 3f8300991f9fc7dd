"""How many members learn, how wide they are and for how long.

The right width and length are not known beforehand, so learning runs in cycles. The first is narrow
and short. Each further one keeps the best weights so far, adds as many frequencies again, and runs
for longer. Learning ends when a cycle gains too little on the validation rows, or rows are too few.
Nothing here depends on the workers, so that a seed gives one map on any cluster.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qrff_dask.maps.learned.initialization import Initialization
from qrff_dask.maps.learned.network import PART_ROWS, Network
from qrff_dask.maps.learned.sample import Goal
from qrff_dask.maps.learned.training import Cycle
from qrff_dask.maps.learned.variables import Variables
from qrff_dask.maps.projections import MEMBER_FREQUENCIES
from qrff_dask.maps.quantizers.scheme import Scheme

_MEMBERS = 2  # At an effort of 1. They grow with its square root, and the cycles' length as well.
_MAX_MEMBERS = 16
# With fewer rows a level, embeddings are largely chance, so twice the members average them.
_MIN_ROWS_PER_LEVEL = 10
_FIRST_COMPONENTS = 512
_MAX_FIRST_COSINES = 2048  # A quantizer that sums many cosines for a component starts narrower.
_MAX_CYCLES = 3
MAX_COMPONENTS = _FIRST_COMPONENTS << _MAX_CYCLES - 1

# A member's cycle visits so many rows, or so many epochs if that is more. Both grow each time.
_FIRST_VISITS = 384_000
_VISITS_GROWTH = 1.5
_EPOCHS_GROWTH = 2
_MAX_EPOCHS = 40
_MIN_STEPS = 240

# The first cycle's epochs fall slowly as rows grow beyond a point, from the most to the least.
_MAX_FIRST_EPOCHS = 1.5
_MIN_FIRST_EPOCHS = 0.5
_MANY_ROWS = 400_000
_EPOCHS_POWER = 0.35

_MIN_BATCH = 2 * PART_ROWS
_MAX_BATCH = 32 * PART_ROWS
_STEPS_BEFORE_LARGER_BATCH = 3000

# A further cycle needs so many rows. The gain that it needs doubles each time, as its cost does.
_MIN_ROWS_PER_COMPONENT = 25
_MIN_ROWS_PER_WEIGHT = 0.5
_MIN_RELATIVE_GAIN = 0.02

# The scout is one narrow member, whose residuals show which pairs of variables are missing.
_SCOUT_COMPONENTS = 256
_SCOUT_VISITS = 400_000
_SCOUT_EPOCHS = 4
_MIN_SCOUTED_ROWS = 10_000
_MAX_SCOUTED_VARIABLES = 128


class Settings(NamedTuple):
    """The encoder's parameters. `n_components` is None if the width may grow.

    `noise` is the quantizer's, relative to the signal's power.
    """

    scheme: Scheme
    noise: float
    n_components: int | None
    effort: float
    seed: int


@dataclass(frozen=True, eq=False)
class Schedule:
    """The cycles for so many training `rows`."""

    settings: Settings
    variables: Variables
    goal: Goal
    initialization: Initialization
    rows: int

    @property
    def members(self) -> int:
        """A power of two, which leaves each member whole strips of frequencies."""
        wanted = _MEMBERS * 2 ** round(math.log2(self.settings.effort) / 2)
        levels = self.variables.level_starts[-1 - self.variables.n_pairs]
        wanted *= 2 if self.rows < _MIN_ROWS_PER_LEVEL * levels else 1
        count, p = int(min(_MAX_MEMBERS, max(1, wanted))), self._first_width
        strips = self.settings.scheme.frequencies(p) / MEMBER_FREQUENCIES
        while count > 1 and (p % count or strips % count):
            count //= 2
        return count

    @property
    def _first_width(self) -> int:
        affordable = _MAX_FIRST_COSINES // len(self.settings.scheme.weights) // 8 * 8
        return self.settings.n_components or max(8, min(_FIRST_COMPONENTS, affordable))

    @property
    def max_cycles(self) -> int:
        affordable = (self.rows // (_MIN_ROWS_PER_COMPONENT * _FIRST_COMPONENTS)).bit_length()
        return min(_MAX_CYCLES, max(1, affordable))

    def cycle(self, index: int) -> Cycle:
        visits = min(_MAX_EPOCHS * self.rows, _FIRST_VISITS * _VISITS_GROWTH**index)
        epochs = _MAX_FIRST_EPOCHS / max(1, self.rows / _MANY_ROWS) ** _EPOCHS_POWER
        visits = max(visits, self.rows * max(_MIN_FIRST_EPOCHS, epochs) * _EPOCHS_GROWTH**index)
        # A map that has room for fewer members is not trained for longer to make up for them.
        visits *= self.settings.effort / max(
            self.members / _MEMBERS, min(1, math.sqrt(self.settings.effort))
        )
        width = self._first_width << (0 if self.settings.n_components else index)
        return self._cycle(index, visits, width // self.members)

    def scout(self) -> Cycle | None:
        """Return the scout's only cycle, or None if pairs are not worth looking for."""
        if self.rows < _MIN_SCOUTED_ROWS or len(self.variables.widths) > _MAX_SCOUTED_VARIABLES:
            return None
        width = min(_SCOUT_COMPONENTS, self._first_width)
        return self._cycle(0, min(_SCOUT_VISITS, _SCOUT_EPOCHS * self.rows), width)

    def _cycle(self, index: int, visits: float, n_components: int) -> Cycle:
        batch = _MIN_BATCH * round(visits / _STEPS_BEFORE_LARGER_BATCH / _MIN_BATCH)
        batch = min(_MAX_BATCH, max(_MIN_BATCH, batch))
        whitening = self.initialization.whitening
        return Cycle(
            index=index,
            network=Network(
                self.variables, self.goal, self.settings.scheme, n_components, whitening
            ),
            initialization=self.initialization,
            steps=max(_MIN_STEPS, int(visits / batch)),
            batch=batch,
            rows=self.rows,
            noise=self.settings.noise,
            seed=self.settings.seed,
        )

    def goes_on(self, index: int, gain: float) -> bool:
        """Return whether another cycle follows one that lowered the metric by the share `gain`."""
        network = self.cycle(index).network
        has_rows = self.rows >= _MIN_ROWS_PER_WEIGHT * network.width * 2 * network.m
        return has_rows and index + 1 < self.max_cycles and gain >= _MIN_RELATIVE_GAIN * 2**index
