"""Training a map with Adam, in cycles.

The right width and length are not known beforehand. The first cycle is narrow and short. Each
further one keeps the best weights so far, adds as many frequencies again, and runs half as long
again. Learning ends when a cycle gains too little on the validation rows, or rows are too few.
"""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from qrff_dask.maps.learned import loops
from qrff_dask.maps.learned.initialization import Initialization
from qrff_dask.maps.learned.loops import AVERAGE, WEIGHTS
from qrff_dask.maps.learned.network import PART_ROWS, Network, Workspace, predict_scores
from qrff_dask.maps.learned.sample import LearningSample
from qrff_dask.maps.quantizers.scheme import Scheme
from qrff_dask.native.losses import LossTotals

_PARTS = 2  # A batch has two halves, whose gradients are added in order with or without threads.
_MIN_THREADED_WEIGHTS = 2**17  # With fewer weights, a second thread does not repay the waiting.
_EVALUATIONS = 12  # A cycle is evaluated so many times.

_FIRST_COMPONENTS = 512
_MAX_FIRST_COSINES = 2048  # A quantizer that sums many cosines for a component starts narrower.
_MAX_CYCLES = 3
MAX_COMPONENTS = _FIRST_COMPONENTS << _MAX_CYCLES - 1

_FIRST_STEPS = 1500
_STEP_GROWTH = 1.5
_MIN_STEPS = 240
_MAX_EPOCHS = 40
_WARMUP_STEPS = 50
_MIN_EPOCH_STEPS = 8

# A further cycle needs so many rows. The gain that it needs triples each time, as its cost does.
_MIN_ROWS_PER_COMPONENT = 25
_MIN_ROWS_PER_WEIGHT = 0.5
_MIN_RELATIVE_GAIN = 0.02

# Noise is added to the channels against memorizing. Those that matter can grow above it.
_NOISE_STD = 0.15
_NOISE_ROWS = 256

# Neighbouring knots are pulled together at this rate an epoch, by at most so much a step.
_SMOOTHING = 10.0
_MAX_SMOOTHING_MOVE = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class LearningConfig:
    """What stays the same while a map is learned. `n_components` is None if it may grow.

    `noise` is the quantizer's, relative to the signal's power.
    """

    sample: LearningSample
    scheme: Scheme
    noise: float
    n_components: int | None
    seed: int
    initialization: Initialization

    def network(self, n_components: int) -> Network:
        return Network(self.sample, self.scheme, n_components, self.initialization.whitening)

    @property
    def epoch_steps(self) -> float:
        return max(_MIN_EPOCH_STEPS, len(self.sample.training) / (_PARTS * PART_ROWS))


@dataclass(frozen=True)
class BestWeights:
    """The flat weights with the lowest `Loss.validation_metric` so far."""

    n_components: int
    vector: np.ndarray
    metric: float


@dataclass(frozen=True, kw_only=True)
class LearningState:
    """Where learning stands, after so many `evaluations` of a cycle of so many `steps`.

    Attributes
    ----------
    adam
        The state of `loops.adam`, or None once learning has ended.
    metric_to_beat
        The best metric before this cycle. For the first cycle it is that at its halfway point.
    curvature
        The loss's mean curvature in the latest steps.
    losses
        The latest training and validation loss, for progress displays.
    """

    cycle: int
    n_components: int
    steps: int
    adam: np.ndarray | None
    best: BestWeights
    metric_to_beat: float
    curvature: float
    evaluations: int = 0
    earlier_steps: int = 0
    losses: tuple[float, float] = (np.nan, np.nan)

    @property
    def step(self) -> int:
        return self.steps * self.evaluations // _EVALUATIONS


def max_width(scheme: Scheme, rows: int) -> int:
    """Return the most components that an automatic width can reach with so many rows."""
    return _first_width(scheme) << _max_cycles(rows) - 1


def _first_width(scheme: Scheme) -> int:
    return max(8, min(_FIRST_COMPONENTS, _MAX_FIRST_COSINES // len(scheme.weights) // 8 * 8))


def _max_cycles(rows: int) -> int:
    affordable = (rows // (_MIN_ROWS_PER_COMPONENT * _FIRST_COMPONENTS)).bit_length()
    return min(_MAX_CYCLES, max(1, affordable))


def begin(config: LearningConfig) -> LearningState:
    return _begin_cycle(config, 0, config.n_components or _first_width(config.scheme), None)


def advance(config: LearningConfig, before: LearningState, threads: int) -> LearningState:
    """Train until the next evaluation. After a cycle's last, begin another cycle or end."""
    assert before.adam is not None
    network = config.network(before.n_components)
    adam = network.vectors(len(before.adam))
    adam[:] = before.adam  # A task may run twice, so it must not change its argument.
    state = dataclasses.replace(before, adam=adam, evaluations=before.evaluations + 1)
    training = _take_steps(config, network, state, range(before.step, state.step), threads)

    validation, best = _evaluate(network, adam[AVERAGE]), state.best
    if (metric := config.sample.loss.validation_metric(validation)) < best.metric:
        best = BestWeights(state.n_components, adam[AVERAGE].copy(), metric)
    halfway = state.cycle == 0 and state.evaluations == _EVALUATIONS // 2
    state = dataclasses.replace(
        state,
        best=best,
        metric_to_beat=best.metric if halfway else state.metric_to_beat,
        curvature=float(training.curvatures.mean()),
        losses=(training.loss, validation.loss),
    )
    if state.evaluations < _EVALUATIONS:
        return state

    rows, cycle = len(config.sample.training), state.cycle + 1
    stalled = best.metric > state.metric_to_beat * (1 - _MIN_RELATIVE_GAIN * 3**state.cycle)
    too_few_rows = rows < _MIN_ROWS_PER_WEIGHT * network.width * 2 * network.m
    if stalled or too_few_rows or cycle == _max_cycles(rows):
        return dataclasses.replace(state, adam=None)
    following = _begin_cycle(config, cycle, config.n_components or 2 * state.n_components, best)
    done = state.earlier_steps + state.steps
    return dataclasses.replace(
        following, earlier_steps=done, curvature=state.curvature, losses=state.losses
    )


def _begin_cycle(
    config: LearningConfig, cycle: int, n_components: int, best: BestWeights | None
) -> LearningState:
    """Draw new frequencies, which have no weight in the head yet, beside the `best` so far."""
    network, loss = config.network(n_components), config.sample.loss
    adam = network.vectors(4)
    weights = network.views(adam[WEIGHTS])
    config.initialization.fill(network, weights, np.random.default_rng([config.seed, cycle]))
    if best:
        kept = config.network(best.n_components).views(best.vector)
        for old, new in zip(kept, weights, strict=True):
            new[..., : old.shape[-1]] = old
    else:
        metric = loss.validation_metric(_evaluate(network, adam[WEIGHTS]))
        best = BestWeights(n_components, adam[WEIGHTS].copy(), metric)
    adam[AVERAGE] = adam[WEIGHTS]
    max_steps = _MAX_EPOCHS * len(config.sample.training) / (_PARTS * PART_ROWS)
    return LearningState(
        cycle=cycle,
        n_components=n_components,
        steps=int(max(_MIN_STEPS, min(max_steps, _FIRST_STEPS * _STEP_GROWTH**cycle))),
        adam=adam,
        best=best,
        metric_to_beat=best.metric,
        curvature=loss.max_curvature / config.sample.outputs,
    )


def _batches(config: LearningConfig, cycle: int, steps: range) -> np.ndarray:
    """Return the rows (steps, parts, rows) of these steps, from shuffled epochs laid end to end."""
    rows = config.sample.training
    height = min(PART_ROWS, -(-len(rows) // _PARTS))
    start, stop = (step * _PARTS * height for step in (steps.start, steps.stop))
    epochs = [
        np.random.default_rng([config.seed, cycle, epoch]).permutation(rows)
        for epoch in range(start // len(rows), -(-stop // len(rows)))
    ]
    return np.concatenate(epochs)[start % len(rows) :][: stop - start].reshape(-1, _PARTS, height)


def _take_steps(
    config: LearningConfig, network: Network, state: LearningState, steps: range, threads: int
) -> LossTotals:
    """Update `state.adam` in place, and return the totals of the rows as each was met."""
    assert state.adam is not None
    first, second = workspaces = Workspace(network), Workspace(network)
    gradient, layers = network.vectors(1)[0], network.empty_layers()
    weights, grad = network.views(state.adam[WEIGHTS]), network.views(gradient)
    rates, decays = config.initialization.rates(network, config.epoch_steps)
    batches = _batches(config, state.cycle, steps)
    row_weights = config.sample.weights[batches] / np.float32(batches[0].size)

    # Drawing fresh noise for every step would be slow, so each takes a window of one long draw.
    rng = np.random.default_rng([config.seed, state.cycle, state.evaluations, 0])
    window = first.channels.size
    noise = rng.standard_normal(window + _NOISE_ROWS * network.width, np.float32)
    noise *= np.float32(_NOISE_STD)
    offsets = rng.integers(len(noise) - window, size=batches.shape[:2])

    # Quantization noise costs what a ridge penalty does, in proportion to the loss's curvature.
    penalty = np.float32(config.noise / 2 * state.curvature)
    # A gradient that is only chance moves an embedding by its rate over √(steps in an epoch).
    pull = min(0.25, _SMOOTHING / config.epoch_steps)
    max_move = _MAX_SMOOTHING_MOVE / np.sqrt(config.epoch_steps)
    links = config.initialization.links

    def run_part(i: int, part: int) -> None:
        own_noise = noise[offsets[i, part] :]
        workspaces[part].step(layers, batches[i, part], row_weights[i, part], own_noise)

    with ThreadPoolExecutor(1) as pool:
        threaded = threads > 1 and weights.frequencies.size >= _MIN_THREADED_WEIGHTS
        for i, step in enumerate(steps):
            network.layers(weights, layers)
            other = pool.submit(run_part, i, 1) if threaded else None
            run_part(i, 0)
            other.result() if other else run_part(i, 1)
            for total, part in zip(first.grad, second.grad, strict=True):
                total += part
            network.backward(weights, layers, first.grad, grad)
            np.add(grad.head, penalty * weights.head, out=grad.head)
            warmup = min(1, (step + 1) / _WARMUP_STEPS)
            schedule = warmup * (1 + np.cos(np.pi * step / state.steps)) / 2
            loops.adam(gradient, rates, decays, schedule, step + 1, state.adam)
            loops.smooth(links, schedule * pull, schedule * max_move, weights.embeddings)
    return first.totals + second.totals


def _evaluate(network: Network, vector: np.ndarray) -> LossTotals:
    sample, rows = network.sample, network.sample.validation
    scores = predict_scores(network, vector, rows)
    return sample.loss.evaluate(scores, sample.targets[rows], sample.weights[rows])
