"""The figures of a stage in words, alike in a terminal and in a notebook."""

from collections.abc import Mapping

from qrff_dask.engine.events import Progress, WorkerMemory
from qrff_dask.facts import printable, size_text

LOSSES = {"training_loss": "training", "held_out_loss": "held out"}
_LABEL_LETTERS = 24


def loss_axis(metrics: Mapping[str, float]) -> str:
    """Training counts epochs, and the learning of a kernel steps."""
    return "step" if "step" in metrics and "epoch" not in metrics else "epoch"


def duration(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"
    return f"{minutes // 60} h {minutes % 60:02} min"


def fraction(stage: Progress) -> float | None:
    if stage.state == "done":
        return 1.0
    return min(1.0, stage.done / stage.total) if stage.total else None


def count(stage: Progress) -> str:
    known = stage.total and stage.state != "done"
    unit = stage.unit.removesuffix("s") if (stage.total or stage.done) == 1 else stage.unit
    return f"{stage.done:,}{f' of {stage.total:,}' if known else ''} {unit}"


def rate(stage: Progress) -> str:
    if not stage.rate or stage.total == 1:
        return ""
    return f"{stage.rate:{',.0f' if stage.rate >= 10 else '.2g'}} {stage.unit}/s"


def timing(stage: Progress) -> str:
    spent = duration(stage.seconds)
    if stage.state != "running":
        return f"{stage.state} {'in' if stage.state == 'done' else 'after'} {spent}"
    return f"{spent}, {duration(stage.seconds_left)} left" if stage.seconds_left else spent


def saving(stage: Progress) -> str:
    written, plain = (stage.metrics.get(name) for name in ("bytes_written", "float32_bytes"))
    if not (written and plain):
        return ""
    return f"{size_text(written)} written, {written / plain:.1%} of {size_text(plain)} as float32"


def losses(stage: Progress) -> str:
    found = [f"{stage.metrics[k]:.4g} {name}" for k, name in LOSSES.items() if k in stage.metrics]
    axis = loss_axis(stage.metrics)
    return f"{axis} {stage.metrics.get(axis, 0):,g}, loss {', '.join(found)}" if found else ""


def memory(worker: WorkerMemory) -> str:
    limit = f" of {size_text(worker['limit'])}" if worker["limit"] else ""
    return size_text(worker["memory"]) + limit


def short(text: str) -> str:
    """A user's text, fit for a label in a plot."""
    text = printable(text).replace("\n", " ")
    return text if len(text) <= _LABEL_LETTERS else text[: _LABEL_LETTERS - 1] + "…"


def joined(*parts: str) -> str:
    return printable("; ".join(filter(None, parts)))


def details(stage: Progress) -> str:
    used = ""
    if stage.workers and stage.state == "running":
        fullest = max(stage.workers, key=lambda worker: worker["memory"])
        among = f" on the fullest of {len(stage.workers)} workers" if stage.workers[1:] else ""
        used = f"memory {memory(fullest)}{among}"
    return joined(saving(stage), losses(stage), used)


def line(stage: Progress) -> str:
    figures = count(stage), rate(stage), timing(stage), details(stage)
    return f"{printable(stage.stage)}: {joined(*figures)}"
