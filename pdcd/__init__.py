"""The concentrator daemon. Internal: use the `pdcd` command."""
