"""The figures of a stage as text, which the terminal and the dashboard share."""

from collections.abc import Mapping

from qrff_dask.engine.events import Progress, WorkerMemory
from qrff_dask.formatting import printable, size_text

LOSS_LABELS = {"training_loss": "training", "held_out_loss": "held out"}


def loss_axis(metrics: Mapping[str, float]) -> str:
    """Return the metric that measures time: "step" while a kernel is learned, else "epoch"."""
    return "step" if "step" in metrics and "epoch" not in metrics else "epoch"


def fraction_done(stage: Progress) -> float | None:
    """Return how far the stage is, from 0 to 1, or None if its total is unknown."""
    if stage.state == "done":
        return 1.0
    return min(1.0, stage.done / stage.total) if stage.total else None


def count_text(stage: Progress) -> str:
    total = f" of {stage.total:,}" if stage.total and stage.state != "done" else ""
    unit = stage.unit.removesuffix("s") if (stage.total or stage.done) == 1 else stage.unit
    return f"{stage.done:,}{total} {unit}"


def rate_text(stage: Progress) -> str:
    if not stage.rate or stage.total == 1:
        return ""
    return f"{stage.rate:{',.0f' if stage.rate >= 10 else '.2g'}} {stage.unit}/s"


def time_text(stage: Progress) -> str:
    spent = _duration_text(stage.seconds)
    if stage.state != "running":
        return f"{stage.state} {'in' if stage.state == 'done' else 'after'} {spent}"
    return f"{spent}, {_duration_text(stage.seconds_left)} left" if stage.seconds_left else spent


def _duration_text(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"
    return f"{minutes // 60} h {minutes % 60:02} min"


def written_text(stage: Progress) -> str:
    written, plain = (stage.metrics.get(name) for name in ("bytes_written", "float32_bytes"))
    if not (written and plain):
        return ""
    return f"{size_text(written)} written, {written / plain:.1%} of {size_text(plain)} as float32"


def memory_text(worker: WorkerMemory) -> str:
    limit = f" of {size_text(worker['limit'])}" if worker["limit"] else ""
    return size_text(worker["memory"]) + limit


def details_text(stage: Progress) -> str:
    """Return the bytes written, the losses and the memory, as far as the stage has them."""
    metrics, axis, parts = stage.metrics, loss_axis(stage.metrics), [written_text(stage)]
    losses = [f"{metrics[key]:.4g} {label}" for key, label in LOSS_LABELS.items() if key in metrics]
    if losses:
        parts.append(f"{axis} {metrics.get(axis, 0):,g}, loss {', '.join(losses)}")
    if stage.workers and stage.state == "running":
        fullest = max(stage.workers, key=lambda worker: worker["memory"])
        among = f" on the fullest of {len(stage.workers)} workers" if stage.workers[1:] else ""
        parts.append(f"memory {memory_text(fullest)}{among}")
    return join_parts(*parts)


def stage_line(stage: Progress) -> str:
    """Return the stage's name and all its figures in one line."""
    figures = count_text(stage), rate_text(stage), time_text(stage), details_text(stage)
    return f"{printable(stage.stage)}: {join_parts(*figures)}"


def join_parts(*parts: str) -> str:
    return printable("; ".join(filter(None, parts)))
