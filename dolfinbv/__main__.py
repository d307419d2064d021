"""`python -m dolfinbv`."""

from dolfinbv.cli import main

main()
