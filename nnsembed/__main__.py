"""`python -m nnsembed`."""

from nnsembed.cli.main import main

if __name__ == "__main__":
    main()
