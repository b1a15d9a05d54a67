"""`python -m cfbeam.evaluate`."""

from cfbeam.evaluate.command import main

if __name__ == "__main__":
    main()
