"""Running a case into a directory: schedules, outputs, checkpoints, stopping and ensembles."""
