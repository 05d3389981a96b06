"""`shoal-simnet`."""

from shoal_simnet._cli.main import main

__all__ = ["main"]

if __name__ == "__main__":
    main()
