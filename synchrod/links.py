"""The settings of a link, which the inputs and outputs of both daemons share."""

import contextlib
import ipaddress
import ssl
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator

from c37118 import Config, LinkOptions
from c37118.net.address import Address, describe_os_error, parse_address
from c37118.net.endpoint import SERIAL, TCP, TCP_PUSH, UDP, Endpoint, is_multicast, parse_endpoint
from synchrod.settings import LocalPath, Section, Text

Url = Annotated[Text, AfterValidator(lambda url: str(parse_endpoint(url)))]


class TlsSettings(Section):
    """A link's `tls`: our certificate and key, the authority that we trust, and the name to expect."""

    cert: LocalPath | None = None
    key: LocalPath | None = None
    ca: LocalPath | None = None
    name: Text | None = None

    def context(self, listens: bool) -> ssl.SSLContext:
        """Return a context for the listening or the dialling end, or raise ValueError."""
        if listens and not self.cert:
            raise ValueError("tls: the listening end needs cert and key")
        if listens and self.name:
            raise ValueError(
                "tls: name is for the dialling end; a listener admits all that its ca has signed"
            )
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listens else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if self.ca:
            context.verify_mode = ssl.CERT_REQUIRED
        elif not listens:
            context.load_default_certs()
        self.load_into(context)
        return context

    def authorities(self) -> bytes:
        """Return the content of `ca`. A context cannot forget an authority, so a change needs a new link."""
        with contextlib.suppress(OSError):
            return self.ca.read_bytes() if self.ca else b""
        return b""

    def load_into(self, context: ssl.SSLContext) -> None:
        """Read the files. A context that is in use then gives the renewed certificate to new connections."""
        path = self.ca
        try:
            if self.ca:
                context.load_verify_locations(self.ca)
            if self.cert:
                path = self.cert
                context.load_cert_chain(path, self.key, password="")
        except OSError as error:
            files = f"{path} or its key" if path == self.cert else path
            raise ValueError(f"tls: cannot use {files}: {describe_os_error(error)}") from None


DataUrl = Annotated[Text, AfterValidator(lambda url: f"udp://{parse_address(url, UDP, 4713)}")]


class LinkSettings(Section):
    """The keys that both ends of a C37.118 link take."""

    data_url: DataUrl | None = None
    allow: tuple[Text, ...] | None = None
    tls: TlsSettings | None = None
    interface: Text | None = None
    spontaneous: bool = False
    openpdc_fragments: bool = False

    def _options(self, endpoint: Endpoint, listens: bool, **more: object) -> LinkOptions:
        options = LinkOptions(
            data_url=self.data_url,
            allow=self.allow,
            tls=self.tls.context(listens) if self.tls else None,
            tls_name=self.tls.name if self.tls else None,
            interface=self.interface,
            spontaneous=self.spontaneous,
            openpdc_fragments=self.openpdc_fragments,
            **more,  # type: ignore[arg-type]
        )
        options.check(endpoint)
        return options

    def receiver_options(self, url: str) -> LinkOptions:
        """Return the options of the end that receives data from this URL, or raise ValueError."""
        endpoint = parse_endpoint(url)
        return self._options(endpoint, endpoint.scheme == TCP_PUSH)

    def authorities(self) -> bytes:
        """Return the certificates of the authorities that the link trusts, as they are on the disk now."""
        return self.tls.authorities() if self.tls else b""


class OutputLinkSettings(LinkSettings):
    """The keys of the end of a C37.118 link that sends the data."""

    url: Url
    queue_frames: Annotated[int, Field(ge=1, le=100_000)] = 256
    max_clients: Annotated[int, Field(ge=1, le=10_000)] = 256
    commands_per_s: Annotated[float, Field(gt=0, le=10_000)] = 20.0
    config_interval_s: Annotated[float, Field(ge=0.1, le=3600)] = 10.0
    cfg3: bool = False
    keep_data_on: bool = False
    ttl: Annotated[int, Field(ge=0, le=255)] = 1

    def options(self) -> LinkOptions:
        """Return the options of its server, or raise ValueError."""
        endpoint = parse_endpoint(self.url)
        return self._options(
            endpoint,
            endpoint.scheme == TCP,
            ttl=self.ttl,
            config_interval=self.config_interval_s,
            send_cfg3=self.cfg3,
            commands_per_second=self.commands_per_s,
            keep_data_on=self.keep_data_on,
        )

    def link_identity(self) -> tuple[object, ...]:
        """Return a value that is equal for two outputs that could use the same open link."""
        return (self.authorities(), *(getattr(self, name) for name in OutputLinkSettings.model_fields))

    def place(self) -> tuple[str, Address] | None:
        """Return the port or serial device that it needs for itself, if there is one."""
        scheme, address = parse_endpoint(self.url)
        if scheme == SERIAL:
            return scheme, address._replace(port=1)
        return (scheme, address) if scheme in (TCP, UDP) and address.port else None

    def baud_problem(self, config: Config) -> str:
        """Return a warning if this is a serial link that is too slow for the stream, and else nothing."""
        scheme, address = parse_endpoint(self.url)
        needed = 10 * config.data_frame_size * max(config.rate, 0)
        if scheme == SERIAL and needed > address.port:
            return f"the stream needs {needed} baud, so frames will be dropped"
        return ""

    @model_validator(mode="after")
    def _check_link(self) -> Self:
        scheme, address = parse_endpoint(self.url)
        if scheme == UDP and self.allow is None and not is_loopback(address.host):
            raise ValueError(
                "commanded UDP needs allow: anyone could otherwise aim the stream at a forged address"
            )
        if self.keep_data_on and self.allow is None and not is_loopback(address.host):
            raise ValueError("keep_data_on needs allow: anyone could otherwise leave the stream running")
        if self.allow is not None and scheme not in (TCP, UDP):
            raise ValueError(f"allow is for an output that listens, which {scheme} does not")
        self.options()
        return self


def link_to(url: str) -> OutputLinkSettings:
    """Return an output's default settings for a URL from the command line, or raise a one-line ValueError."""
    try:
        return OutputLinkSettings(url=url)
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


def is_loopback(host: str) -> bool:
    """Return whether only this machine can reach the host."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def check_listeners(outputs: Iterable[OutputLinkSettings], http_listen: str | None) -> None:
    """Raise ValueError if two listeners need the same port or serial device."""
    places = [output.place() for output in outputs]
    if http_listen:
        places.append((TCP, parse_address(http_listen)))
    for place, count in Counter(places).items():
        if place and place[1].port and count > 1:
            raise ValueError(f"two listeners are set to {place[1].host if place[0] == SERIAL else place[1]}")


def link_doubts(outputs: Iterable[OutputLinkSettings]) -> list[str]:
    """Return warnings about outputs that are allowed, but probably not meant."""
    found = []
    for output in outputs:
        scheme, address = parse_endpoint(output.url)
        if (
            scheme == TCP
            and not is_loopback(address.host)
            and output.allow is None
            and not (output.tls and output.tls.ca)
        ):
            found.append(f"{output.url} lets anyone in; consider allow, or tls with ca")
        group = parse_address(output.data_url, UDP).host if output.data_url else address.host
        if is_multicast(group) and not output.interface:
            found.append(f"{group} is sent on loopback only; name an interface")
    return found
