"""The `shoal` command."""

import gc
import sys

INTERRUPTED = 130


def main() -> None:
    try:
        from shoal._cli.app import shoal
        from shoal._platform.pipes import replace_closed_streams

        replace_closed_streams()
        shoal(prog_name="shoal")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        gc.freeze()  # Spares the collections at exit, a twentieth of the time of a short command.


if __name__ == "__main__":
    main()
