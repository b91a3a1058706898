"""`python -m torchmmc`."""

from torchmmc.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
