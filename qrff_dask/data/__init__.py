"""A caller's rows and targets as one dataset, and the choice of samples and validation rows."""
