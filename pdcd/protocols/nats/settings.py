"""The keys of an `[[input]]` or `[[output]]` that has a subject in place of a URL."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import model_validator

from c37118 import Config
from c37118.data_codec import check_data_size
from pdcd.settings import InputSettings, OutputSettings
from pdcd.settings.applications import Subject
from synchrod.links import OutputLinkSettings
from synchrod.settings import AnyCase, Section


def has_broker_url(entry: Mapping[str, Any]) -> bool:
    """Return whether someone has written the broker's address as a `url`."""
    return "nats://" in str(entry.get("url", "")).lower()


class _OnSubject(Section):
    subject: Subject

    @model_validator(mode="before")
    @classmethod
    def _refuse_keys_of_links(cls, entry: Any) -> Any:
        if not isinstance(entry, Mapping):
            return entry
        if has_broker_url(entry):
            raise ValueError(
                'a broker is named in [nats] servers; here, write subject = "NAME" in place of url'
            )
        if given := [key for key in OutputLinkSettings.model_fields if key in entry]:
            raise ValueError(f"subject uses the broker's connection, so it takes no {given[0]}")
        return entry


class NatsInputSettings(_OnSubject, InputSettings):
    """An input that reads a subject."""

    @property
    def addresses(self) -> tuple[str, ...]:
        """Its subject, as in "nats:north"."""
        return (f"nats:{self.subject}",)


class NatsOutputSettings(_OnSubject, OutputSettings):
    """An output that publishes on a subject."""

    sends_frames: ClassVar[bool] = True

    encoding: Annotated[Literal["c37118", "json"], AnyCase] = "c37118"

    @property
    def address(self) -> str:
        """Its subject, as in "nats:north"."""
        return f"nats:{self.subject}"

    def link_notes(self) -> list[str]:
        """Say so if its messages are JSON."""
        return ["as JSON"] if self.encoding == "json" else []

    def check_size(self, config: Config) -> None:
        """A message is made from one frame, in either encoding."""
        check_data_size(config)
