"""The readers of binary formats: Parquet, workbooks, and files of arrays."""
