"""The analysis of any study's results, as numbers and tables."""
