"""What pmud and pdcd share. Internal: only the c37118 package is a public library."""

__version__ = "0.1.0"
