"""Where a fit stands, and its rule for going on, cooling down and stopping.

Rounds run at a constant step while the held-out rows keep improving. Then the step falls to zero
over the closing rounds, which train on the held-out rows too.
"""

from dataclasses import dataclass, field

import numpy as np

from qrff_dask.errors import QrffError

_WINDOW_ROWS = 2**20  # Progress is judged each epoch, or after so many rows if that is sooner.
_PATIENCE = 2
_MOST_HALVINGS = 20


@dataclass
class Schedule:
    """All that a checkpoint needs. `last` is stepped from; `average` is judged and returned.

    `end` is the round at which the fit ends and `cooling` the first of the closing ones. If it
    `adapts`, the penalty `alpha` follows the gap between the held-out and the training loss.
    """

    lanes: int
    turns: int
    seed: int
    rate: float
    end: int
    cooling: int
    last: np.ndarray
    average: np.ndarray
    alpha: float
    adapts: bool = False
    round: int = 0
    halvings: int = 0
    stalls: int = 0
    window_rows: int = 0
    tally: np.ndarray = field(default_factory=lambda: np.zeros(5))
    best: np.ndarray = field(default_factory=lambda: np.full(2, np.inf))
    history: list[dict[str, float]] = field(default_factory=list)

    def rates(self) -> tuple[float, float]:
        """The share of the stable step at the start and at the end of this round."""
        if self.round < self.cooling:
            return self.rate, self.rate
        left, length = self.end - self.round, self.end - self.cooling
        return self.rate * left / length, self.rate * (left - 1) / length

    def move(self, last: np.ndarray, average: np.ndarray) -> None:
        """Take this round's last and mean weights.

        Over the final epoch the means are pooled. A buffer of sorted rows holds the classes in
        slightly wrong shares, and these errors cancel only over a whole epoch.
        """
        first = (
            max(self.cooling, self.end - self.turns) if self.cooling < self.end else self.end // 2
        )
        self.last = last
        self.average = self.average + (average - self.average) / max(1, self.round - first + 1)

    def diverged(self) -> None:
        """The round is dropped, and tried again at half the step."""
        self.halvings += 1
        self.rate /= 2
        if self.halvings > _MOST_HALVINGS:
            raise QrffError(
                f"Training diverges even at a step {2**_MOST_HALVINGS:,} times smaller. Lower "
                "learning_rate, and look for extreme targets or weights."
            )

    def record(self, rows: int, tally: np.ndarray, tol: float | None) -> None:
        """Count a round that went well. With no `tol` the schedule is never cut short."""
        self.round += 1
        self.window_rows += rows
        self.tally = self.tally + tally
        if self.round % self.turns and self.window_rows < _WINDOW_ROWS:
            return
        trained, loss, held, held_loss, errors = self.tally.tolist()
        entry = {"epoch": self.round / self.turns, "training_loss": loss / (trained or 1)}
        self.history.append(entry | ({"held_out_loss": held_loss / held} if held else {}))
        self.tally, self.window_rows = np.zeros(5), 0
        if self.adapts and held and len(self.history) > 2:
            # The evidence is largest at alpha = k/(n·‖w‖²) for k effective parameters, and the gap
            # estimates k/n. Half of that did best on validation rows of the benchmarks' sets.
            gap = max(0.0, held_loss / held - entry["training_loss"])
            self.alpha = gap / 2 / (float(np.sum(self.average[:, :-1] ** 2)) or np.inf)
        if tol is None or not held or self.round >= self.cooling:
            return
        # A classifier's loss turns upward while its errors still fall, so either counts.
        scores = np.array([held_loss, errors]) / held
        self.stalls = 0 if (scores < self.best * (1 - tol)).any() else self.stalls + 1
        self.best = np.minimum(self.best, scores)
        if self.stalls >= _PATIENCE:
            self.cooling = self.round
            self.end = min(self.end, closing_end(self.round, self.turns))


def closing_end(cooling: int, turns: int) -> int:
    """Cooling takes a quarter as long as what came before, and ends with an epoch."""
    return -(-(cooling + max(1, cooling // 4)) // turns) * turns
