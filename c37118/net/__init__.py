"""The asyncio client and server. Everything above this package is free of I/O."""
