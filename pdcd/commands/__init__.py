"""What each subcommand of `pdcd` does."""
