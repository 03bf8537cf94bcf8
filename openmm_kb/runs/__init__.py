"""Run directories, workers, progress, and the way to a Context."""
