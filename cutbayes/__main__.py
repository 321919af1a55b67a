import sys

from cutbayes.cli import main

if __name__ == "__main__":
    sys.exit(main())
