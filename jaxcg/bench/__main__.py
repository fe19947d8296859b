"""Run `python -m jaxcg.bench --help` for the commands."""

import io
import sys

from jaxcg.bench._cli import main

if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may be beyond a legacy code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main())
