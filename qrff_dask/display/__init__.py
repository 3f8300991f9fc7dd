"""Terminal progress, the notebook dashboard and plots."""
