"""The Zarr formats: write, resume, verify and read code stores and models."""
