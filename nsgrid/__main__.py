"""`python -m nsgrid` is the `nsgrid` command."""

import sys

from nsgrid._cli import main

if __name__ == "__main__":
    sys.exit(main())
