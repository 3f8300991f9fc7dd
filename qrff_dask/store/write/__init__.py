"""Writing a store, so that a job can be killed at any moment and resumed."""
