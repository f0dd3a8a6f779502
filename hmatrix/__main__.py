import sys

from hmatrix._cli import main

if __name__ == "__main__":
    sys.exit(main())
