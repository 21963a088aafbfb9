"""Objectives that are called from Python: the session, its scheduler, workers and commands."""
