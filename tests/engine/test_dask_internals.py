"""A release of Dask that changes a private name gives a right result or a clear error."""

import functools
import re
import subprocess
import sys
import time

import dask
import dask._task_spec
import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest
from dask.dataframe.dask_expr import _expr, _merge, _shuffle
from dask.task_spec import Task, TaskRef

import qrff_dask as qd
from qrff_dask.engine import dask_internals
from qrff_dask.engine.inputs import matrix_rows
from qrff_dask.engine.ordering import in_fixed_order
from tests.manual import ROOT

CLEAR_ERROR = rf"Dask {re.escape(dask.__version__)} here: .*\. Upgrade qrff_dask, or install dask"


@pytest.fixture(autouse=True)
def new_process():
    """Forget the checks that are made once in each process."""
    dask_internals._check_examples.cache_clear()


@pytest.fixture
def rows(rng):
    return pd.DataFrame({"key": rng.integers(0, 5, 400), "a": np.arange(400.0)})


def first_partition_last(part):
    time.sleep(0.05 if len(part) and part.index[0] == 0 else 0)
    return part


def assert_repeatable_order(rows, form, method="disk"):
    """Rows with one key must stay in the order of the input, so that every pass pairs them."""
    frame = dd.from_pandas(rows, npartitions=4).map_partitions(first_partition_last, meta=rows[:0])
    divisions = [0, 2, 4]
    for reordered in (
        frame.shuffle("key", shuffle_method=method),
        frame.set_index("key", drop=False, divisions=divisions, shuffle_method=method),
        frame.repartition(npartitions=1).sort_values("key"),
    ):
        given = reordered[["key", "a"]]
        (fixed,) = in_fixed_order(given.to_dask_array() if form == "array" else given)
        key, a = np.asarray(fixed.compute(num_workers=4)).T
        assert len(a) == len(rows)
        assert all((np.diff(a[key == value]) > 0).all() for value in range(5))


def wrapped(function):
    return lambda *arguments, **options: function(*arguments, **options)


def rename(function):
    def change(patch):
        patch.setattr(function, "__qualname__", "renamed")
        patch.setattr(function, "__name__", "renamed")

    return change


def replace(*owners, name, wrap=wrapped):
    def change(patch):
        new = wrap(getattr(owners[0], name))
        for owner in owners:
            patch.setattr(owner, name, staticmethod(new) if isinstance(owner, type) else new)

    return change


def rename_keys(expression_class):
    name = property(lambda self: f"exchange-{self.deterministic_token}")
    return lambda patch: patch.setattr(expression_class, "_name", name, raising=False)


def move_the_writer(patch):
    layer = _shuffle.DiskShuffle._layer

    def new_layer(self):
        write = _shuffle.DiskShuffle._shuffle_group
        return {k: (wrapped(write), *t[1:]) if t[0] is write else t for k, t in layer(self).items()}

    patch.setattr(_shuffle.DiskShuffle, "_layer", new_layer)


def hide_fused_tasks(patch):
    fused_task = _expr.Fused._task

    def new_task(self, name, index):
        task = fused_task(self, name, index)
        return Task(name, functools.partial(task.func, task.args[0]), *task.args[1:])

    patch.setattr(_expr.Fused, "_task", new_task)


def ignore_the_kind_of_sort(patch):
    def operation(frame, sort_function, sort_kwargs):
        return frame[::-1].sort_values(sort_kwargs["by"], kind="stable")

    patch.setattr(_shuffle.SortValuesBlockwise, "operation", staticmethod(operation))


def rename_the_sort_function(patch):
    patch.setattr(_shuffle.SortValues, "sort_function", wrapped(pd.DataFrame.sort_values))


def drop_unknown_columns(write):
    return lambda rows, *rest: write(rows.drop(columns="__input_partition__"), *rest)


HARMLESS = {
    "nothing": lambda patch: None,
    "writer renamed": rename(_shuffle.DiskShuffle._shuffle_group),
    "reader renamed": rename(_shuffle.collect),
    "fusion renamed": rename(dask._task_spec._execute_subgraph),
    "writer replaced": replace(_shuffle.DiskShuffle, name="_shuffle_group"),
    "reader replaced": replace(_shuffle, dask.dataframe.shuffle, name="collect"),
    "fusion replaced": replace(dask._task_spec, name="_execute_subgraph"),
}
BREAKING = {
    "writer moved": move_the_writer,
    "reader moved": replace(_shuffle, name="collect"),
    "reader removed": lambda patch: patch.delattr(dask.dataframe.shuffle, "collect"),
    "marks dropped": replace(
        _shuffle.DiskShuffle, name="_shuffle_group", wrap=drop_unknown_columns
    ),
    "fused tasks hidden": hide_fused_tasks,
    "sort_index replaced": replace(_shuffle.SortIndexBlockwise, name="operation"),
    "sort_values replaced": rename_the_sort_function,
    "kind of sort ignored": ignore_the_kind_of_sort,
    "disk keys renamed": rename_keys(_shuffle.DiskShuffle),
    "task keys renamed": rename_keys(_shuffle.TaskShuffle),
    "p2p keys renamed": rename_keys(_shuffle.P2PShuffle),
    "p2p join keys renamed": rename_keys(_merge.HashJoinP2P),
    "broadcast keys renamed": rename_keys(_merge.BroadcastJoin),
}
FORMS = ["frame", pytest.param("array", marks=pytest.mark.slow)]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["frame", "array"])
@pytest.mark.parametrize("change", HARMLESS)
def test_functions_are_recognized_whatever_their_names(change, form, rows, monkeypatch):
    HARMLESS[change](monkeypatch)
    assert_repeatable_order(rows, form)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("change", BREAKING)
def test_a_rewrite_that_fails_is_a_clear_error(change, form, rows, monkeypatch):
    BREAKING[change](monkeypatch)
    with pytest.raises(qd.QrffError, match=CLEAR_ERROR):
        assert_repeatable_order(rows, form)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["fused tasks hidden", "task keys renamed"])
def test_plain_input_works_although_rewriting_does_not(change, rows, monkeypatch, tmp_path):
    rows.to_parquet(tmp_path / "rows.parquet")
    frame, array = dd.from_pandas(rows, npartitions=1), da.from_array(rows.to_numpy(), 100)
    BREAKING[change](monkeypatch)
    for plain in (array, array[:50] + 1, frame, frame.abs().values, dd.read_parquet(tmp_path)):
        assert in_fixed_order(plain)[0] is plain
    encoder = qd.QuantizedRFF(16).fit(array)
    np.testing.assert_array_equal(encoder.encode(array), encoder.encode(rows.to_numpy()))
    hidden_sort = frame.abs().sort_values("key").abs().round().fillna(0).values
    with pytest.raises(qd.QrffError, match=CLEAR_ERROR):
        in_fixed_order(array, hidden_sort)


def test_the_remedy_for_an_unknown_shuffle_on_disk_works(rows, monkeypatch):
    BREAKING["reader removed"](monkeypatch)
    with pytest.raises(qd.QrffError, match=r"'dataframe\.shuffle\.method': 'tasks'"):
        assert_repeatable_order(rows, "frame")
    assert_repeatable_order(rows, "frame", method="tasks")


@pytest.mark.parametrize(
    "name",
    [
        "dask._task_spec.convert_legacy_graph",
        "dask.base.collections_to_expr",
        "dask.base.get_scheduler",
        "dask.callbacks.Callback._callback",
        "dask.dataframe.from_graph",
        "dask.system.CPU_COUNT",
        "dask.utils.M",
        "distributed.Client._graph_to_futures",
    ],
)
def test_a_missing_name_is_a_clear_error(name, rows, monkeypatch):
    frame = dd.from_pandas(rows, npartitions=2).shuffle("key")
    monkeypatch.delattr(name)
    with pytest.raises(qd.QrffError, match=CLEAR_ERROR) as error:
        qd.QuantizedRFF(16).fit(frame).encode(frame)
    assert name.rpartition(".")[2] in str(error.value)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("dask._task_spec.cull", lambda: dask_internals.cull({}, set())),
        ("dask.threaded.pools", dask_internals.forget_thread_pools),
        ("dask.multiprocessing.get_context", lambda: dask_internals.new_process_pool(1)),
        ("distributed.Worker._initialized_clients", lambda: dask_internals.is_worker_client(...)),
    ],
)
def test_a_missing_name_that_dask_also_needs_is_a_clear_error(name, call, monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "1")
    monkeypatch.delattr(name)
    with pytest.raises(qd.QrffError, match=CLEAR_ERROR):
        call()


def test_the_memory_limit_is_found_if_its_file_no_longer_runs_alone(monkeypatch):
    monkeypatch.setattr("runpy.run_path", lambda path: {})
    assert dask_internals.local_memory.__wrapped__() == distributed.system.MEMORY_LIMIT


def test_an_array_that_no_frame_made_is_left_alone(rng):
    X = da.from_array(rng.normal(size=(40, 3)), (10, 3))
    graph = {("sum", i, 0): Task(("sum", i, 0), np.abs, TaskRef((X.name, i, 0))) for i in range(4)}
    Y = da.Array({**X.dask, **graph}, "sum", X.chunks, dtype=float)
    assert in_fixed_order(Y)[0] is Y
    np.testing.assert_array_equal(matrix_rows(Y).gathered(), abs(X))


@pytest.mark.slow
def test_the_checks_do_not_import_distributed():
    code = (
        "import sys, qrff_dask.engine.dask_internals as d; d.check_rewriting(); "
        "print('distributed' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_no_other_module_uses_the_private_names_of_dask():
    private = re.compile(r"\b(dask|distributed)(\.\w+)*(\._[a-z]| import _)|\._meta\b|dask_expr")
    users = [p.name for p in ROOT.glob("qrff_dask/**/*.py") if private.search(p.read_text("utf-8"))]
    assert users == ["dask_internals.py"]
