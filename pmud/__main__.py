"""Runs the `pmud` command, as `python -m pmud`."""

from pmud.cli import main

main()
