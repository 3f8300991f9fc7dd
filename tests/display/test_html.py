from dataclasses import replace
from xml.etree import ElementTree

import pandas as pd
import pytest

import qrff_dask as qd
from qrff_dask.display.dashboard import dashboard_html
from qrff_dask.engine.events import Progress, Timeline

TAG = "<img src=x>&"
EVENT = Progress(1, "train", "running", 250, 1000, "rows", 5.0)


def parsed(html):
    """The tags and the text, of HTML that must be well formed."""
    root = ElementTree.fromstring(html)
    return [element.tag for element in root.iter()], " ".join(root.itertext())


def trained(losses):
    timeline = Timeline()
    for epoch, loss in losses:
        metrics = {"epoch": epoch, "training_loss": loss, "held_out_loss": 2 * loss}
        timeline = timeline.with_event(replace(EVENT, metrics=metrics))
    return timeline


def test_the_dashboard_has_every_figure():
    event = replace(
        EVENT,
        metrics={"bytes_written": 1e6, "float32_bytes": 8e6},
        workers=tuple({"name": str(i), "memory": i * 1e8, "limit": 4e9} for i in range(20)),
        dashboard="http://127.0.0.1:8787/status",
    )
    tags, text = parsed(dashboard_html(trained([(1, 0.5), (2, 0.25)]).with_event(event)))
    for words in ("250 of 1,000 rows", "50 rows/s", "15 s left", "12.5% of 8 MB", "held out 0.5"):
        assert words in text
    assert "worker 19 1.9 GB of 4 GB and 4 more" in text
    assert (tags.count("polyline"), tags.count("a")) == (2, 1)


def test_the_dashboard_escapes_text_and_links_only_to_the_web():
    workers = ({"name": TAG, "memory": 1, "limit": None},)
    event = replace(EVENT, stage=TAG, unit=TAG, workers=workers, dashboard="javascript:x")
    tags, text = parsed(dashboard_html(Timeline((event,)), TAG))
    assert set(tags) == {"div", "span"}
    assert text.count(TAG) == 5


@pytest.mark.parametrize("loss", [0.0, 1e-30, 1e30, float("nan"), float("inf")])
def test_the_curve_takes_any_loss(loss):
    html = dashboard_html(trained([(1, loss)]))
    assert ("svg" in parsed(html)[0]) == (loss < float("inf"))


def test_the_curve_stays_short_and_forgets_epochs_that_were_undone():
    losses = trained((step / 100, 1.0) for step in range(1, 4001)).losses
    assert len(losses) < 600
    assert (losses[0]["epoch"], losses[-1]["epoch"]) == (0.01, 40)
    assert [e["training_loss"] for e in trained([(1, 5), (2, 9), (1, 4)]).losses] == [4]


def test_views_escape_labels_columns_and_paths(data, tmp_path):
    X, y = data
    pd.DataFrame({"x": X[:, 0], f"column{TAG}": y + TAG}).to_csv(tmp_path / "a.csv", index=False)
    table = qd.read(tmp_path / "a.csv", target=f"column{TAG}")
    store = qd.write_codes(table, tmp_path / f"path{TAG}", encoder=qd.QuantizedRFF(32))
    for thing, expected in (
        (store, [f"path{TAG}", f"inner{TAG}"]),
        (qd.KernelRidgeClassifier().fit(store), [f"column{TAG}", f"inner{TAG}"]),
        (qd.plan(table, encoder=store.encoder), ["2,000"]),
        (qd.mmd_test(store[:50], store[50:100]), ["pvalue"]),
    ):
        tags, text = parsed(thing._repr_html_())
        assert "img" not in tags
        assert all(words in text for words in expected)
