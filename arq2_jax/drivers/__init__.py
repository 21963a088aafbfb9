"""The loops that take a run's steps for a traced objective, and the supervisor above them."""
