"""What release 2 saved must open, resume and predict as it did."""

import pickle
import shutil

import numpy as np
import pytest
from sklearn.exceptions import InconsistentVersionWarning

import qrff_dask as qd
from tests import saved
from tests.conftest import files_of
from tests.manual import ROOT

FIXTURES = ROOT / "tests/fixtures/release-2"
EXPECTED = np.load(FIXTURES / "expected.npz")

pytestmark = pytest.mark.filterwarnings(
    f"ignore::{InconsistentVersionWarning.__module__}.{InconsistentVersionWarning.__name__}"
)


@pytest.mark.parametrize("name", ["arrays", "table", "fixed"])
def test_stores_hold_the_same_features(name):
    store = qd.open_codes(FIXTURES / f"{name}.zarr")
    assert store.verify()
    np.testing.assert_array_equal(store.features().compute()[::40], EXPECTED[f"codes of {name}"])


@pytest.mark.parametrize("name", ["regressor", "classifier", "reference"])
def test_saved_models_give_the_same_results(name):
    loaded = qd.load_model(FIXTURES / f"{name}.zarr")
    np.testing.assert_allclose(saved.outputs(loaded), EXPECTED[name], atol=1e-4)


def test_pickled_models_give_the_same_results_and_can_be_trained_and_saved(tmp_path):
    fitted = pickle.loads((FIXTURES / "fitted.pickle").read_bytes())
    for name, thing in fitted.items():
        np.testing.assert_allclose(saved.outputs(thing), EXPECTED[name], atol=1e-4, err_msg=name)
    X, y = saved.arrays(300)
    before = fitted["partial_fit"].score(X, y)
    assert fitted["partial_fit"].partial_fit(X, y).score(X, y) > before
    for name in ("classifier", "ridge", "reference"):
        fitted[name].save(tmp_path / name)
        again = saved.outputs(qd.load_model(tmp_path / name))
        np.testing.assert_array_equal(again, saved.outputs(fitted[name]))


def test_pickled_results_read_the_same():
    for result, text in pickle.loads((FIXTURES / "results.pickle").read_bytes()).values():
        assert str(result) == text


@pytest.mark.parametrize("name", ["arrays", "table", "frame", "fixed-table"])
def test_an_unfinished_store_resumes_with_its_own_map(name, tmp_path):
    path = shutil.copytree(FIXTURES / f"unfinished-{name}.zarr", tmp_path / "codes")
    with pytest.raises(qd.StoreError):
        qd.open_codes(path)
    encoder, shards = files_of(path / "encoder"), files_of(path / "codes/c")
    store = saved.write_store(name, path)
    assert store.verify()
    assert files_of(path / "encoder") == encoder
    assert shards.items() < files_of(path / "codes/c").items()
    if name in ("arrays", "table"):
        assert np.mean(store.features().compute()[::40] == EXPECTED[f"codes of {name}"]) > 0.99


@pytest.mark.parametrize("phase", saved.CHECKPOINTS)
def test_a_checkpoint_resumes_where_it_stopped(phase, tmp_path):
    (name, make, epoch), events = saved.CHECKPOINTS[phase], []
    store = qd.open_codes(FIXTURES / f"{name}.zarr")
    path = shutil.copytree(FIXTURES / f"checkpoint-{phase}.zarr", tmp_path / "checkpoint")
    with pytest.raises(qd.StoreError, match="other data or settings"):
        make().fit(store[1:], checkpoint=path)
    with qd.progress(events.append):
        model = make().fit(store, checkpoint=path)
    trained = [event.done for event in events if event.stage == "train"][-1]
    assert trained == (model.n_iter_ - epoch + 1) * len(store)
    np.testing.assert_allclose(saved.outputs(model), EXPECTED[f"unbroken {phase}"], atol=2e-3)


def test_a_checkpoint_that_lacks_its_learned_map_is_left_alone_with_a_warning(tmp_path):
    path = shutil.copytree(FIXTURES / "checkpoint-own-map.zarr", tmp_path / "checkpoint")
    before = files_of(path)
    with pytest.warns(UserWarning, match="holds no learned map"):
        model = saved.fit_with_own_map(path)
    np.testing.assert_array_equal(model.coef_, saved.fit_with_own_map(None).coef_)
    assert files_of(path) == before
