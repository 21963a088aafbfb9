"""Checks, timings and profiles that fit in a few minutes on a GPU."""
