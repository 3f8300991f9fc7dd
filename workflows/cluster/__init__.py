"""One complete job, for an existing scheduler and for SLURM."""
