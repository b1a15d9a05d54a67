"""`python -m cfbeam.train`."""

from cfbeam.train.command import main

if __name__ == "__main__":
    main()
