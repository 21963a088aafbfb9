"""Files: checkpoints with their journals and migrations, the log, and tables of results."""
