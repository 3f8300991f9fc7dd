"""Learning in cycles of Adam, each wider and longer than the last while held-out rows gain."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from qrff_dask.maps.learned import loops
from qrff_dask.maps.learned.network import PART_ROWS, Network, Pass, scores_of
from qrff_dask.maps.learned.sample import Sample, Targets
from qrff_dask.maps.learned.start import Start
from qrff_dask.maps.scheme import Scheme

_PARTS = 2  # Of a batch. Their gradients are added in order, so threads do not change the result.
_CHECKS = 12  # Times that a cycle is judged.
_EPOCHS, _FEWEST_STEPS, _FIRST_STEPS, _LENGTHENING = 40, 240, 1500, 1.5
_WARM_STEPS = 50
_NOISE, _NOISE_ROWS = 0.15, 256  # Added to channels, which can outgrow it where they matter.
_SMOOTHING, _JUMP = 10.0, 0.02
_FEWEST_EPOCH_STEPS = 8

_FIRST_COMPONENTS, _MOST_CYCLES = 512, 3
MOST_COMPONENTS = _FIRST_COMPONENTS << _MOST_CYCLES - 1
_ROWS_PER_COMPONENT, _ROWS_PER_WEIGHT = 25, 0.5  # That a further cycle needs.
# The gain on held-out rows that earns a second cycle. It triples, as the cost does.
_WORTHWHILE = 0.02
_MOST_FIRST_COSINES = 2048
_THREADED_FROM = 2**17  # Weights of frequencies from which a second thread repays the waiting.


@dataclass(frozen=True, eq=False)
class Course:
    """What stays the same while a map is learned. `n_components` is None if it may grow.

    `noise` is the quantizer's, relative to the signal's power.
    """

    sample: Sample
    scheme: Scheme
    noise: float
    n_components: int | None
    seed: int
    start: Start

    def network(self, n_components: int) -> Network:
        return Network(self.sample, self.scheme, n_components, self.start.mixing)

    @property
    def epoch_steps(self) -> float:
        return max(_FEWEST_EPOCH_STEPS, len(self.sample.trained) / (_PARTS * PART_ROWS))


@dataclass(frozen=True)
class Best:
    """The flat weights that held-out rows have liked most, and their `badness`."""

    n_components: int
    vector: np.ndarray
    badness: float


@dataclass(frozen=True)
class Standing:
    """Where learning stands after `check` of a cycle's checks. `adam` is None once it has ended.

    `before` is the badness to gain on: that halfway through the first cycle, and then the last
    cycle's. `done` counts the steps of earlier cycles.
    """

    cycle: int
    n_components: int
    steps: int
    adam: np.ndarray | None
    best: Best
    check: int = 0
    done: int = 0
    before: float = np.inf
    losses: tuple[float, float] = (np.nan, np.nan)

    @property
    def step(self) -> int:
        return self.steps * self.check // _CHECKS


def begin(course: Course) -> Standing:
    return _cycle(course, 0, course.n_components or _first_width(course.scheme), None)


def widest(scheme: Scheme, rows: int) -> int:
    """The most components that an automatic width comes to."""
    return _first_width(scheme) << _most_cycles(rows) - 1


def _first_width(scheme: Scheme) -> int:
    return max(8, min(_FIRST_COMPONENTS, _MOST_FIRST_COSINES // len(scheme.weights) // 8 * 8))


def _most_cycles(rows: int) -> int:
    return min(
        _MOST_CYCLES, max(1, (rows // (_ROWS_PER_COMPONENT * _FIRST_COMPONENTS)).bit_length())
    )


def advance(course: Course, standing: Standing, threads: int) -> Standing:
    """On to the next check, and from a cycle's last to the next cycle or the end."""
    assert standing.adam is not None
    network = course.network(standing.n_components)
    adam = network.vectors(len(standing.adam))
    adam[:] = standing.adam
    now = dataclasses.replace(standing, adam=adam, check=standing.check + 1)
    trained = _descend(course, network, now, range(standing.step, now.step), threads)
    held, badness = _judged(network, adam[-1])
    best = standing.best
    if badness < best.badness:
        best = Best(now.n_components, adam[-1].copy(), badness)
    halfway = not now.cycle and now.check == _CHECKS // 2
    before = best.badness if halfway else now.before
    now = dataclasses.replace(now, best=best, before=before, losses=(trained, held))
    if now.check < _CHECKS:
        return now

    cycle, wider = now.cycle + 1, course.n_components or 2 * now.n_components
    stalled = best.badness > before * (1 - _WORTHWHILE * 3**now.cycle)
    starved = len(course.sample.trained) < _ROWS_PER_WEIGHT * network.width * 2 * network.m
    if stalled or starved or cycle == _most_cycles(len(course.sample.trained)):
        return dataclasses.replace(now, adam=None)
    following = _cycle(course, cycle, wider, best)
    return dataclasses.replace(following, done=now.done + now.steps, losses=now.losses)


def _cycle(course: Course, cycle: int, n_components: int, best: Best | None) -> Standing:
    """New frequencies start afresh with no weight in the head, beside the best so far."""
    network = course.network(n_components)
    adam = network.vectors(4)
    weights = network.views(adam[0])
    course.start.fill(network, weights, np.random.default_rng([course.seed, cycle]))
    if best:
        for old, new in zip(
            course.network(best.n_components).views(best.vector), weights, strict=True
        ):
            new[..., : old.shape[-1]] = old
    adam[-1] = adam[0]
    best = best or Best(n_components, adam[0].copy(), _judged(network, adam[0])[1])
    epochs = _EPOCHS * len(course.sample.trained) / (_PARTS * PART_ROWS)
    steps = int(max(_FEWEST_STEPS, min(epochs, _FIRST_STEPS * _LENGTHENING**cycle)))
    return Standing(cycle, n_components, steps, adam, best, before=best.badness)


def _batches(course: Course, cycle: int, steps: range) -> np.ndarray:
    """The rows of these steps, from shuffled epochs laid end to end: (steps, parts, rows)."""
    rows = course.sample.trained
    height = min(PART_ROWS, -(-len(rows) // _PARTS))
    start, stop = (step * _PARTS * height for step in (steps.start, steps.stop))
    epochs = [
        np.random.default_rng([course.seed, cycle, epoch]).permutation(rows)
        for epoch in range(start // len(rows), -(-stop // len(rows)))
    ]
    return np.concatenate(epochs)[start % len(rows) :][: stop - start].reshape(-1, _PARTS, height)


def _descend(course: Course, network: Network, at: Standing, steps: range, threads: int) -> float:
    """Take the steps on `at.adam`. Returns the loss of the last few batches."""
    assert at.adam is not None
    sample, rng = course.sample, np.random.default_rng([course.seed, at.cycle, at.check, 0])
    rates, decays = course.start.rates(network, course.epoch_steps)
    gradient, passes = network.vectors(1)[0], [Pass(network) for _ in range(_PARTS)]
    weights, slopes, layers = (
        network.views(at.adam[0]),
        network.views(gradient),
        network.empty_layers(),
    )
    batches = _batches(course, at.cycle, steps)
    shares = sample.weights[batches] / np.float32(batches[0].size)
    span = passes[0].channels.size
    noise = rng.standard_normal(span + _NOISE_ROWS * network.width, np.float32) * np.float32(_NOISE)
    offsets = rng.integers(len(noise) - span, size=batches.shape[:2])
    scores = np.empty((*batches.shape, sample.targets.outputs), np.float32)
    # Quantization noise costs what a ridge penalty does, in proportion to the loss's curvature.
    penalty = np.float32(course.noise / 2 * _curvature(sample.targets, at.losses[0]))

    # A gradient that is only the sample's chance moves a shape by its rate over √(steps an epoch).
    pull, most = min(0.25, _SMOOTHING / course.epoch_steps), _JUMP / np.sqrt(course.epoch_steps)

    def take(i: int, part: int) -> None:
        given = batches[i, part], shares[i, part], noise[offsets[i, part] :]
        scores[i, part] = passes[part].step(layers, *given)

    with ThreadPoolExecutor(1) as pool:
        threaded = threads > 1 and weights.frequencies.size >= _THREADED_FROM
        for i, step in enumerate(steps):
            network.layers(weights, layers)
            other = pool.submit(take, i, 1) if threaded else None
            take(i, 0)
            other.result() if other else take(i, 1)
            for total, part in zip(passes[0].slopes, passes[1].slopes, strict=True):
                total += part
            network.chain(weights, layers, passes[0].slopes, slopes)
            np.add(slopes.head, penalty * weights.head, out=slopes.head)
            pace = min(1, (step + 1) / _WARM_STEPS) * (1 + np.cos(np.pi * step / at.steps)) / 2
            loops.adam(gradient, rates, decays, pace, step + 1, at.adam)
            loops.smooth(course.start.links, pace * pull, pace * most, weights.shapes)
    rows = batches[-8:].ravel()
    losses = sample.targets.losses(scores[-8:].reshape(len(rows), -1), rows)
    return float(np.average(losses, weights=sample.weights[rows]))


def _curvature(targets: Targets, loss: float) -> float:
    """Of the loss, for each output. A class's is p(1 − p), whose mean is about a third of it."""
    return float(np.fmin(0.25, loss / 3)) / targets.outputs if targets.classes else 1.0


def _judged(network: Network, vector: np.ndarray) -> tuple[float, float]:
    """The held-out loss and badness. A classifier's loss turns up while its errors still fall."""
    sample = network.sample
    scores, weights = scores_of(network, vector, sample.held), sample.weights[sample.held]
    loss = float(np.average(sample.targets.losses(scores, sample.held), weights=weights))
    if not sample.targets.classes:
        return loss, loss
    errors = np.average(sample.targets.mistakes(scores, sample.held), weights=weights)
    return loss, loss * float(np.sqrt(errors + 0.005))
