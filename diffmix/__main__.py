"""`python -m diffmix` is the same as the command."""

from .cli.main import main

main()
