"""Binary formats: Parquet, workbooks, and files of arrays."""
