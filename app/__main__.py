"""`python -m peerwatt`."""

import sys

from peerwatt._cli import main

if __name__ == "__main__":
    sys.exit(main())
