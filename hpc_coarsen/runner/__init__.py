"""Running a case into a directory: jobs, checkpoints, stopping and ensembles."""
