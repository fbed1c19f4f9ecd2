"""`python -m tdlb_framework` is the `tdlb` command."""

from .cli import main

if __name__ == "__main__":
    main()
