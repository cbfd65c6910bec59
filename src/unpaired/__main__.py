"""`python -m unpaired`."""

from unpaired.cli.app import main

main()
