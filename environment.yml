# The dependencies from conda-forge. Then: pip install --no-deps .
name: qrff_dask
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - click>=8.2
  - dask-core>=2025.9
  - distributed>=2025.9
  - fsspec>=2025.9
  - locket>=1.0
  - narwhals>=2.0
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2
  - psutil>=5.9
  - pyarrow>=18
  - python-xxhash>=3.4
  - python-calamine>=0.3
  - rich>=13.7
  - scikit-learn>=1.6
  - scipy>=1.13
  - threadpoolctl>=3.5
  - zarr>=3.1.6
