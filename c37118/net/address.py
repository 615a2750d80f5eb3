"""Network addresses as users write them."""

import os
import socket
import ssl
from typing import NamedTuple
from urllib.parse import urlsplit

DEFAULT_PORT = 4712
LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, scheme: str = "tcp", default_port: int = DEFAULT_PORT) -> Address:
    """Read `scheme://host:port`. Each part may be left out; no host means loopback."""
    text = text.strip()
    example = f"{scheme}://{LOOPBACK}:{default_port}"
    try:
        parts = urlsplit(text if "://" in text else f"{scheme}://{':' * text.isdigit()}{text}")
        host, port = parts.hostname or LOOPBACK, parts.port
        host.encode("idna")
    except ValueError:
        raise ValueError(f"{text!r} is not an address like {example} (ports end at 65535)") from None
    if parts.scheme != scheme:
        raise ValueError(f"{parts.scheme}:// is not supported; write an address like {example}")
    has_extras = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
    if not text or has_extras or " " in host or not host.isprintable():
        raise ValueError(f"{text!r} is not an address like {example}")
    return Address(host, default_port if port is None else port)


def describe_os_error(error: OSError) -> str:
    """The cause alone, such as "connection refused", without the event loop's decoration."""
    if isinstance(error, socket.gaierror):
        return "the host name is not known"
    if isinstance(error, ssl.SSLError):
        cause = getattr(error, "verify_message", "") or (error.reason or "failed").lower().replace("_", " ")
        return f"TLS: {cause}"
    text = os.strerror(error.errno) if error.errno else str(error)
    return text[:1].lower() + text[1:]
