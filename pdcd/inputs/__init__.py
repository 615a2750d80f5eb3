"""Each input's paths, its configuration, and the time stamps of its frames."""
