"""From a user's function to compiled programs: tracing, formulas and the cache on disk."""
