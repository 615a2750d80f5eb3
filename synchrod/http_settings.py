"""The [http] table of both daemons."""

from typing import Self

from pydantic import model_validator

from c37118.net.address import parse_address
from c37118.net.endpoint import parse_networks
from synchrod.links import TlsSettings, is_loopback
from synchrod.settings import LocalPath, Section, Text
from synchrod.text import unicode_encoding

_SHORTEST_TOKEN = 16


class ListenerSettings(Section):
    """Where the HTTP port listens, and who may use it."""

    listen: str
    allow: tuple[Text, ...] | None = None
    tls: TlsSettings | None = None
    token_file: LocalPath | None = None

    @property
    def scheme(self) -> str:
        """The start of the listener's URL: "https" with TLS, else "http"."""
        return "https" if self.tls else "http"

    @property
    def url(self) -> str:
        """The address to listen on, as a URL for messages."""
        return f"{self.scheme}://{self.listen}"

    def authorities(self) -> bytes:
        """Return the certificates that a client's must be signed by; empty if none is asked for."""
        return self.tls.authorities() if self.tls else b""

    def token(self) -> bytes | None:
        """Read the token from its file, or return None if there is no such setting. Raises ValueError."""
        if self.token_file is None:
            return None
        try:
            with self.token_file.open("rb") as file:
                raw = file.read(4096)
        except OSError as error:
            raise ValueError(f"token_file {self.token_file}: {error.strerror}") from None
        words = raw.decode(unicode_encoding(raw) or "ascii", "replace").split()
        if len(words) != 1 or len(words[0]) < _SHORTEST_TOKEN or not words[0].isascii():
            raise ValueError(
                f"token_file {self.token_file} should hold one ASCII word of {_SHORTEST_TOKEN} or more"
            )
        return words[0].encode()

    def doubts(self) -> list[str]:
        """Return a warning if other hosts can reach the port unguarded, or send the token unencrypted."""
        if is_loopback(parse_address(self.listen).host):
            return []
        if self.token_file and not self.tls:
            return [f"{self.url} takes its token in the clear; consider tls"]
        is_guarded = self.allow is not None or self.token_file or (self.tls and self.tls.ca)
        return [] if is_guarded else [f"{self.url} lets anyone in; consider allow, or token_file with tls"]

    @model_validator(mode="after")
    def _check_guards(self) -> Self:
        parse_networks(self.allow or ())
        self.token()
        if self.tls:
            self.tls.context(listens=True)
        return self
