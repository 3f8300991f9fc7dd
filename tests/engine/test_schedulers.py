"""Living beside other Dask work: inside tasks, after a fork, and on clusters that fail."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from functools import partial

import dask
import dask.array as da
import distributed
import joblib
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

import qrff_dask as qd
from qrff_dask.engine import cluster as engine_cluster
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.engine.local import one_blas_thread
from qrff_dask.native import jit
from tests.conftest import local_cluster

PATIENCE = 120  # Seconds, after which a call counts as hung.


def ridge():
    return qd.KernelRidgeClassifier(encoder=qd.QuantizedRFF(64))


def score_on_threads(X, y):
    with dask.config.set(scheduler="threads"):
        return pytest.approx(ridge().fit(X, y).score(X, y), abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["in memory", "lazy", "store"])
def test_fits_inside_tasks_on_every_thread(data, store, cluster, kind):
    X, y = data
    given = {"in memory": (X, y), "lazy": (da.from_array(X, (500, 4)), y), "store": (store,)}[kind]
    model = qd.KernelRidgeClassifier(encoder=store.encoder)

    def fit(_):
        return qd.KernelRidgeClassifier(encoder=model.encoder).fit(*given).predict(X)

    futures = cluster.map(fit, range(3), pure=False)
    with dask.config.set(scheduler="threads"):
        expected = model.fit(X, y).predict(X)
    for future in futures:
        assert (future.result(PATIENCE) == expected).mean() > 0.995


@pytest.mark.slow
def test_a_search_through_joblib_sends_no_tasks_of_its_own(data, cluster):
    search = GridSearchCV(
        ridge(), {"alpha": [0.1, 1.0]}, cv=2, n_jobs=-1, refit=False, error_score="raise"
    )
    with distributed.get_task_stream() as stream, joblib.parallel_config(backend="dask"):
        score = search.fit(*data).best_score_
    assert not [task for task in stream.data if "gram" in str(task["key"])]
    with dask.config.set(scheduler="threads"):
        assert score == pytest.approx(search.set_params(n_jobs=1).fit(*data).best_score_, abs=0.002)


@pytest.mark.slow
def test_a_prediction_inside_the_input_of_a_fit(data):
    X, y = data
    model = ridge().fit(X, y)
    stacked = da.from_array(np.tile(X, (4, 1)), (2000, 4)).map_blocks(
        model.decision_function, chunks=(2000, 3), meta=np.empty((0, 3))
    )
    with dask.config.set(num_workers=2):
        assert ridge().fit(stacked, np.tile(y, 4)).n_features_in_ == 3


def in_forked_child(call):
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    child = context.Process(target=lambda: results.put(call()))
    child.start()
    child.join(PATIENCE)
    child.kill()
    assert child.exitcode == 0
    return results.get()


@pytest.mark.slow
def test_a_forked_child_predicts_although_locks_were_held(data):
    X, y = data
    with dask.config.set(num_workers=2):
        model = ridge().fit(X, y)
        lazy = model.predict(da.from_array(X, (500, 4)))
        expected = model.score(X, y), lazy.compute().tolist()
        for lock in (one_blas_thread().lock, jit._COMPILING):
            held = threading.Event()

            def hold(lock=lock, held=held):
                with lock:
                    held.set()
                    time.sleep(0.2)

            def work():
                jit.loop(lambda: None)()
                return model.score(X, y), lazy.compute().tolist()

            threading.Thread(target=hold).start()
            held.wait()
            assert in_forked_child(work) == expected


@pytest.mark.slow
def test_a_forked_child_leaves_its_parents_client_alone(data, cluster):
    assert in_forked_child(lambda: ridge().fit(*data).score(*data)) == score_on_threads(*data)


@pytest.mark.slow
def test_a_call_starts_one_pool_of_processes(data, tmp_path):
    settings = {"scheduler": "processes", "num_workers": 1, "multiprocessing.context": "fork"}
    settings["multiprocessing.initializer"] = lambda: (tmp_path / str(os.getpid())).touch()
    expected = ridge().fit(*data).coef_
    with dask.config.set(settings):
        model = ridge().fit(da.from_array(data[0], (500, 4)), da.from_array(data[1], 500))
    np.testing.assert_allclose(model.coef_, expected, atol=1e-3)
    (note,) = tmp_path.iterdir()
    assert int(note.name) not in [child.pid for child in multiprocessing.active_children()]


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["running", "done"])
def test_a_cluster_that_closes_in_mid_job(data, moment):
    """In a graph, and between two."""
    with local_cluster(n_workers=1, processes=False) as workers, distributed.Client(workers):
        X = da.from_array(data[0], (500, 4)).map_blocks(lambda b: time.sleep(0.1) or b, dtype=float)

        def close(event):
            if event.state == moment and event.workers:
                workers.close()

        with qd.progress(close), pytest.raises(qd.QrffError, match="cluster closed"):
            ridge().fit(X, data[1])


@pytest.mark.slow
def test_lazy_results_outlive_their_client(workers, rng, tmp_path):
    X = rng.normal(size=(300, 200))
    encoder = qd.QuantizedRFF(8192, projection="gaussian").fit(X)
    store = qd.write_codes(X, tmp_path / "codes", encoder=encoder)
    expected = encoder.encode(X), qd.gram(store, X).compute()
    with distributed.Client(workers), warnings.catch_warnings(action="error"):
        lazy = encoder.encode(da.from_array(X, (100, 200))), qd.gram(store, X)
        results = [dask.compute(*lazy), dask.compute(*lazy, scheduler="threads")]
        copies = pickle.dumps(lazy)
    results.append(dask.compute(*pickle.loads(copies)))
    with distributed.Client(workers), warnings.catch_warnings(action="error"):
        results.append(dask.compute(*(result + 0 for result in lazy)))
    for codes, gram in results:
        np.testing.assert_array_equal(codes, expected[0])
        np.testing.assert_allclose(gram, expected[1], atol=1e-5)


@pytest.mark.slow
def test_a_shared_value_stays_on_the_cluster_between_graphs(cluster):
    shared = share_value(np.ones(2**16))
    for _ in range(2):
        graph = Graph()
        with Stage("sum", None) as stage:
            assert graph.compute([graph.add(np.sum, shared)], stage) == [2**16]
        assert any(shared.key in keys for keys in cluster.has_what().values())


@pytest.mark.slow
def test_a_slice_sends_only_its_own_tasks(cluster, monkeypatch):
    sizes, submit = [], engine_cluster.submit

    def counting(client, tasks, *rest):
        sizes.append(len(tasks))
        return submit(client, tasks, *rest)

    monkeypatch.setattr(engine_cluster, "submit", counting)
    X = da.random.default_rng(0).normal(size=(10**6, 4), chunks=(1000, 4))[:2000]
    ridge().fit(X, X[:, 0] > 0)
    assert 0 < max(sizes) < 40


@pytest.mark.slow
def test_the_input_keeps_its_annotations(data, cluster, tmp_path):
    def fails_once(folder, block, block_id):
        if not (note := folder / str(block_id[0])).exists():
            note.touch()
            raise OSError("A passing fault")
        note.unlink()
        return block

    X = da.from_array(data[0], (1000, 4))
    with dask.annotate(retries=1):
        X = X.map_blocks(partial(fails_once, tmp_path), meta=np.empty((0, 4)))
    model = ridge().fit(X, data[1])
    with dask.config.set({"optimization.fuse.active": False}):  # Dask's fusion drops annotations.
        assert (model.predict(X).compute() == data[1]).mean() == score_on_threads(*data)


@pytest.mark.slow
def test_a_worker_with_another_release_is_named(data, cluster, tmp_path):
    def pretend(release):
        __import__("qrff_dask").__version__ = release

    odd, usual = cluster.nthreads()
    cluster.run(pretend, "0.0.7", workers=[odd])
    try:
        with pytest.raises(qd.QrffError, match=f"{odd} has 0.0.7") as error:
            qd.write_codes(data[0], tmp_path / "codes")
    finally:
        cluster.run(pretend, qd.__version__, workers=[odd])
    assert usual not in str(error.value)
    assert not (tmp_path / "codes").exists()


def test_the_engine_imports_nothing_heavy():
    modules = ["dask_internals", "graph", "inputs", "mapping", "ordering"]
    code = f"import sys, {', '.join(f'qrff_dask.engine.{m}' for m in modules)}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"sklearn", "numba", "pandas", "scipy", "dask.array", "distributed"}
    assert not heavy.intersection(loaded)
