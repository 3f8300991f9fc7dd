"""The public estimators, `tune` and `load_model`."""
