"""`python -m arq2_jax` is the `arq2` command."""

import sys

from arq2_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
