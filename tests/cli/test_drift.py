import numpy as np
import pandas as pd

import qrff_dask as qd


def test_by_column_of_files_and_of_a_reference(qrff, rng):
    def draw(n):
        return pd.DataFrame({"x": rng.normal(size=n), "town": rng.choice(list("abc"), n), "k": 1})

    draw(900).to_csv("old.csv", index=False)
    new = draw(700)
    new.loc[::12, "town"] = np.nan
    new[["town", "k", "x"]].to_parquet("new.parquet")
    qd.Reference(qd.read("old.csv")).save("reference")
    for first in ("old.csv", "reference"):
        facts = qrff(f"mmd {first} new.parquet --by-column")
        assert facts["changed_columns"] == ["town"]
        assert list(facts["column_pvalues"]) == ["town", "x", "k"]
        assert facts["different"]
    qd.write_codes(qd.read("old.csv"), "codes", encoder=qd.QuantizedRFF(16))
    assert "raw rows" in qrff.refusal("mmd codes new.parquet --by-column")
