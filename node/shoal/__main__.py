"""The `shoal` command."""

import sys

INTERRUPTED = 130


def main() -> None:
    try:
        from shoal._cli.app import shoal

        shoal(prog_name="shoal")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


if __name__ == "__main__":
    main()
