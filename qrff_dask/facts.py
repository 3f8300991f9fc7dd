# FORWARD
# ruff: noqa: F401, I001
from qrff_dask.formatting import Described, aligned_text, printable, size_text, table_html
from qrff_dask.formatting import value_text
from qrff_dask.formatting import HasDescription as HasFacts
from qrff_dask.formatting import description_html as facts_html
from qrff_dask.formatting import description_of as facts_of
from qrff_dask.formatting import description_text as facts_text
