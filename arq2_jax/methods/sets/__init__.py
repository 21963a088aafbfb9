"""Methods whose answer is a set of points: a Pareto front, or distinct minima."""
