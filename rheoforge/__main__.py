"""`python -m rheoforge`, which is the `rheoforge` command."""

from rheoforge.cli import console

if __name__ == "__main__":
    console()
