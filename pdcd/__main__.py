"""`python -m pdcd`."""

from pdcd.cli import main

main()
