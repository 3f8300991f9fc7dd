"""Labels that a table spells in one way, and the caller's own y in another."""

import numpy as np
import pandas as pd
import pytest

import qrff_dask as qd
from qrff_dask.data.labels import find_labels
from qrff_dask.errors import InputError
from qrff_dask.formatting import description_text


@pytest.fixture
def frame(rng):
    rows = pd.DataFrame({"x": rng.normal(size=200), "kind": rng.choice(["p", "q"], 200)})
    return rows.assign(sold=rows.x > 0)


@pytest.mark.parametrize(
    ("y", "labels", "places"),
    [
        ([True, False], ["false", "true"], [1, 0]),
        (["TRUE", "false", "maybe"], [False, True], [1, 0, -1]),
        ([1, 0, 2], [False, True], [1, 0, -1]),
        ([10.0, 2.0, 2.5], ["10", "2"], [0, 1, -1]),
        (["7", "07"], [3, 7], [1, -1]),
        (["true", "TRUE"], ["True", "true"], [1, -1]),
        (["male"], ["Male", "female"], [-1]),
    ],
)
def test_a_value_matches_the_one_label_that_is_spelt_like_it(y, labels, places):
    assert find_labels(np.array(y), np.array(labels)).tolist() == places


@pytest.mark.parametrize("spell", [lambda y: y, lambda y: y.astype(int).astype(str)])
def test_a_model_fitted_in_memory_scores_a_file_of_the_same_labels(spell, frame, tmp_path):
    X, y = frame[["x", "kind"]], spell(frame.sold)
    model = qd.KernelRidgeClassifier(encoder=qd.QuantizedRFF(32)).fit(X, y)
    X.assign(sold=y).to_csv(tmp_path / "rows.csv", index=False)
    table = qd.read(tmp_path / "rows.csv", target="sold", like=model)
    assert model.score(table) == np.mean(model.predict(X) == y) > 0.9


@pytest.mark.parametrize("words_first", [False, True])
def test_booleans_and_their_words_append_to_each_other(words_first, frame, tmp_path):
    X, truth = frame[["x", "kind"]], frame.sold.to_numpy()
    words = np.where(truth, "true", "false")
    first, second = (words, truth) if words_first else (truth, words)
    store = qd.write_codes(X, tmp_path / "codes", y=first, encoder=qd.QuantizedRFF(32))
    store.append(X, y=second)
    with pytest.raises(InputError, match="same kind"):
        store.append(X, y=np.arange(200) if words_first else frame.kind)
    assert qd.open_codes(tmp_path / "codes").targets().compute().tolist() == 2 * first.tolist()


def test_labels_are_shown_as_they_are_spelt():
    assert description_text({"classes": [False, True]}) == "classes  False, True"
    assert description_text({"classes": [2019, 2020]}) == "classes  2019, 2020"
