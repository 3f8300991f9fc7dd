"""What is said of a store or a model without loading it, and what that imports."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from zarr.codecs import BytesCodec, ShardingCodec

import qrff_dask as qd
from qrff_dask.maps.quantizers.public import QUANTIZERS
from qrff_dask.store.format.documents import array_document
from qrff_dask.store.location import locate
from qrff_dask.store.read.summary import summarize, summarize_encoder

FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"


@pytest.mark.parametrize("name", ["classifier", "ridge", "reference", "table", "appended"])
def test_the_documents_give_the_loaded_object_s_summary(name):
    path = FIXTURES / f"{name}.zarr"
    loaded = (qd.open_codes if name in ("table", "appended") else qd.load_model)(path)
    assert summarize(locate(path)) == loaded._description()


@pytest.mark.parametrize("name", QUANTIZERS)
def test_a_quantizer_is_named_by_its_class(name):
    values = {"n_components": 8, "gamma": 1, "projection": "", "settings": {"kernel": "rbf"}}
    values["settings"]["quantizer"] = {"name": name, "bits": 2}
    assert summarize_encoder(values)["quantizer"] == f"{QUANTIZERS[name].__name__}(bits=2)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "function", "also"),
    [("summary", "summarize", "dask fsspec pandas scipy"), ("verification", "verify", "")],
)
def test_looking_at_a_store_imports_little(module, function, also):
    program = (
        f"import sys, qrff_dask.store.read.{module} as m, qrff_dask.store.location as l;"
        f"assert m.{function}(l.locate({str(FIXTURES / 'table.zarr')!r})); print(*sys.modules)"
    )
    imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"sklearn", "numba", "zarr", *also.split()}.intersection(imported)


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int32", "float16", "float64"])
@pytest.mark.parametrize(("shape", "inner"), [((), None), ((8, 3), None), ((8, 3), (4, 3))])
def test_an_array_s_document_is_the_one_that_zarr_writes(dtype, shape, inner):
    plain, files, names = BytesCodec(endian="little"), {}, ("a", "b")[: len(shape)]
    codec = inner and ShardingCodec(chunk_shape=inner, codecs=[plain], index_codecs=[plain])
    layout = {"shape": shape, "chunks": shape, "dimension_names": names, "compressors": None}
    zarr.create_array(files, dtype=dtype, serializer=codec or plain, **layout)
    ours = array_document(shape, np.dtype(dtype), shape, names, inner)
    assert ours == files["zarr.json"].to_bytes()


@pytest.mark.slow
def test_a_learned_map_shows_its_importances_largest_first(tmp_path, rng):
    X = rng.normal(size=(400, 3))
    store = qd.write_codes(X, tmp_path / "s", y=X[:, 2], encoder=qd.LearnedRFF(32))
    model = qd.KernelRidge().fit(store)
    model.save(tmp_path / "m")
    for name, loaded in (("s", store), ("m", model)):
        facts = summarize(locate(tmp_path / name))
        assert facts == loaded._description()
        assert facts["columns"] == 3
        assert (
            list(facts["importances"].values()) == sorted(store.encoder.feature_importances_)[::-1]
        )
