"""The list of protocols. The rest of pdcd reaches them only through this module."""

from collections.abc import Mapping
from contextlib import AsyncExitStack
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from pdcd.model.adapters import InputAdapter, InputListener
from pdcd.model.records import Record
from pdcd.protocols.base import StreamAdapter, StreamProtocol
from pdcd.protocols.c37118 import C37118Protocol
from pdcd.protocols.nats import NatsProtocol
from pdcd.settings import InputSettings, OutputSettings, Settings
from synchrod.metrics import Status
from synchrod.settings import Section, check_key

#: The first that claims an `[[input]]` or `[[output]]` gets it. C37.118 claims all, so it stays last.
PROTOCOLS: list[type[StreamProtocol[Any, Any]]] = [
    NatsProtocol,
    C37118Protocol,
]

_MOST_INPUTS = 10_000
_MOST_OUTPUTS = 64


def _as_input(entry: Any, info: ValidationInfo) -> Any:
    return _validated(entry, [protocol.input_settings for protocol in PROTOCOLS], info)


def _as_output(entry: Any, info: ValidationInfo) -> Any:
    return _validated(entry, [protocol.output_settings for protocol in PROTOCOLS], info)


def _validated(entry: Any, models: list[type[Section]], info: ValidationInfo) -> Any:
    """Read an `[[input]]` or `[[output]]` with the model, among `models`, of the protocol that claims it."""
    if not isinstance(entry, Mapping):
        return entry
    model = next(model for model, protocol in zip(models, PROTOCOLS, strict=True) if protocol.claims(entry))
    if model is models[-1]:
        # No other protocol has claimed it, perhaps because of a slip such as "subjet". So the nearest valid
        # key is looked for among the keys of all protocols. Of equally near keys, C37.118's is named.
        all_keys = [key for each in reversed(models) for key in each.model_fields]
        for key in entry:
            check_key(key, all_keys)
    return model.model_validate(entry, context=info.context)


class OfflineSettings(Settings):
    """A settings file for the commands that read a recording, which need no inputs."""

    input: Annotated[
        tuple[Annotated[InputSettings, BeforeValidator(_as_input)], ...], Field(max_length=_MOST_INPUTS)
    ] = ()
    output: Annotated[
        tuple[Annotated[OutputSettings, BeforeValidator(_as_output)], ...], Field(max_length=_MOST_OUTPUTS)
    ] = (C37118Protocol.output_settings(),)


class SettingsFile(OfflineSettings):
    """A settings file for the daemon."""

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self.check_streams()
        for protocol in Protocols().each:
            protocol.check_together(self)
        return self


class Protocols:
    """One instance of each protocol. Making them opens nothing."""

    def __init__(self) -> None:
        self.each = [protocol() for protocol in PROTOCOLS]

    def make_input(self, settings: InputSettings, address: str, listener: InputListener) -> InputAdapter:
        """Return the adapter for one of an input's addresses."""
        protocol = next(each for each in self.each if isinstance(settings, each.input_settings))
        return protocol.make_input(settings, address, listener)

    async def open_outputs(self, settings: Settings) -> list[StreamAdapter]:
        """Return an adapter for each output. If any protocol fails, the old outputs of all go on."""
        adapters: dict[int, StreamAdapter] = {}  # by `id` of the output's settings, as two may be equal
        async with AsyncExitStack() as stack:
            for protocol in self.each:
                opened = await stack.enter_async_context(protocol.changing_to(settings))
                adapters.update(zip(map(id, protocol.outputs_of(settings)), opened, strict=True))
        return [adapters[id(output)] for output in settings.output]

    def announce(self, finding: Record) -> None:
        """Offer a finding of the applications to every protocol."""
        for protocol in self.each:
            protocol.announce(finding)

    def status(self) -> Status:
        """Return the keys that the protocols add at the top of /status."""
        return {key: value for protocol in self.each for key, value in protocol.status().items()}

    async def close(self) -> None:
        """Close all outputs and shared connections."""
        for protocol in reversed(self.each):
            await protocol.close()
