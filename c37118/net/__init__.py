"""The asyncio client and server. The rest of `c37118` does no I/O."""
