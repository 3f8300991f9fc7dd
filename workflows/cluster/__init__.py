"""A complete job for a Dask scheduler or SLURM, and trials of jobs under kills and delays."""
