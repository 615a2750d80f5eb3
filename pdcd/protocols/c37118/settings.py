"""The keys of an `[[input]]` or `[[output]]` that has a C37.118 link."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from c37118 import Config
from c37118.data_codec import check_data_size
from c37118.net.config_check import CHECK_INTERVAL
from c37118.net.endpoint import SERIAL, TCP, parse_endpoint
from pdcd.settings import InputSettings, OutputSettings
from pdcd.settings.sections import OneOrMore
from synchrod.links import LinkSettings, OutputLinkSettings, Url
from synchrod.settings import AnyCase


class C37118InputSettings(LinkSettings, InputSettings):
    """An input with one `url`, or with several as redundant paths."""

    url: Annotated[tuple[Url, ...], OneOrMore, Field(min_length=1, max_length=4)]
    cfg3: bool = True
    config_check_s: Annotated[float, Field(ge=0, le=86_400)] = CHECK_INTERVAL

    @property
    def addresses(self) -> tuple[str, ...]:
        """Its URLs."""
        return self.url

    @property
    def senders(self) -> tuple[str, ...] | None:
        """The hosts and networks of `allow`."""
        return self.allow

    def link_notes(self) -> list[str]:
        """Name the link's options that are in use."""
        return _notes(self)

    @model_validator(mode="after")
    def _check_links(self) -> Self:
        for url in self.url:
            self.receiver_options(url)
        only_dials = {parse_endpoint(url).scheme for url in self.url} <= {TCP, SERIAL}
        if self.allow and only_dials and not self.data_url:
            raise ValueError("allow is for an input that listens, or that gets its data by UDP")
        return self


class C37118OutputSettings(OutputSettings, OutputLinkSettings):
    """An output with a `url`."""

    sends_frames: ClassVar[bool] = True

    url: Url = "tcp://127.0.0.1:4722"
    encoding: Annotated[Literal["c37118", "json"], AnyCase] = "c37118"

    @property
    def address(self) -> str:
        """Its URL."""
        return self.url

    def link_notes(self) -> list[str]:
        """Name the link's options that are in use."""
        return _notes(self)

    def check_size(self, config: Config) -> None:
        """A frame must fit its size field, and by UDP a datagram too."""
        check_data_size(config, self.options().frame_limit(parse_endpoint(self.url)))

    @model_validator(mode="after")
    def _check_encoding(self) -> Self:
        if self.encoding != "c37118":
            raise ValueError("encoding is for an output with a subject")
        return self


def _notes(link: LinkSettings) -> list[str]:
    notes = []
    if link.data_url:
        notes.append(f"data by {link.data_url}")
    if link.allow:
        notes.append(f"only {', '.join(link.allow)}")
    if link.tls:
        notes.append("TLS")
    if link.spontaneous:
        notes.append("spontaneous")
    return notes
