# FORWARD
# ruff: noqa
from qrff_dask.store.read.summary import summarize as facts_at  # FORWARD
from qrff_dask.store.read.summary import summarize_encoder as encoder_facts  # FORWARD
