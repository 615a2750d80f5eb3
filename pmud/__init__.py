"""The PMU daemon. Internal: use the `pmud` command."""
