"""Network addresses as users write them."""

import os
import socket
import ssl
from typing import NamedTuple
from urllib.parse import urlsplit

DEFAULT_PORT = 4712
LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    """A host name or IP address, and a port. It prints as `host:port`, with brackets for IPv6."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, scheme: str = "tcp", default_port: int = DEFAULT_PORT) -> Address:
    """Read `scheme://host:port`, or raise ValueError. Any part may be left out; no host means loopback."""
    text = text.strip()
    example = f"{scheme}://{LOOPBACK}:{default_port}"
    if "://" in text:
        url = text
    elif text.isdigit():  # a port alone
        url = f"{scheme}://:{text}"
    else:
        url = f"{scheme}://{text}"
    try:
        parts = urlsplit(url)
        host = parts.hostname or LOOPBACK
        port = parts.port
        host.encode("idna")  # raises for a name that could never be looked up
    except ValueError:
        raise ValueError(f"{text!r} is not an address like {example} (ports end at 65535)") from None
    if parts.scheme != scheme:
        raise ValueError(f"{parts.scheme}:// is not supported; write an address like {example}")
    has_extras = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
    if not text or has_extras or " " in host or not host.isprintable():
        raise ValueError(f"{text!r} is not an address like {example}")
    return Address(host, default_port if port is None else port)


def describe_os_error(error: OSError) -> str:
    """Return the cause alone, such as "connection refused", without what the event loop adds to it."""
    if isinstance(error, socket.gaierror):
        return "the host name is not known"
    if isinstance(error, ssl.SSLError):
        cause = getattr(error, "verify_message", "") or (error.reason or "failed").lower().replace("_", " ")
        return f"TLS: {cause}"
    text = os.strerror(error.errno) if error.errno else str(error)
    return text[:1].lower() + text[1:]
