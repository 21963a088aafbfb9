"""arq2+ against its peers: `run` and `paper` measure, and `report` prints the tables."""
