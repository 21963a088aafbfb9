"""`aj.pareto` beside pymoo, pygmo and Optuna."""
