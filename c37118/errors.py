"""Exceptions. The type says whose fault it was."""


class FrameError(ValueError):
    """The peer sent a frame that cannot be decoded."""


class EncodeError(ValueError):
    """The caller asked for something that the wire format cannot hold."""


class LinkError(ConnectionError):
    """A connection could not be made, or has ended. The message says why."""
