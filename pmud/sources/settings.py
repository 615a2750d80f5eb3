"""The [source] table: the part that every kind has."""

from typing import Annotated, ClassVar

from pydantic import Field

from pmud.sources.base import MAX_CHANNELS, Source, SourceInfo
from synchrod.settings import AnyCase, Section

SampleRate = Annotated[float, Field(gt=0)]
ChannelCount = Annotated[int, Field(ge=1, le=MAX_CHANNELS)]


class SourceSettings(Section):
    """The base for the `[source]` table of one kind of source.

    It is a pydantic model: a subclass's fields are the table's keys, and any other key is an error. In each
    method, `nominal` is the system's nominal frequency in Hz.

    Leave `is_hardware` true for a source of real measurements. Such a source must have a `preview`, is opened
    again whenever it fails, and is refused a simulated clock.
    """

    is_hardware: ClassVar[bool] = True

    kind: Annotated[str, AnyCase]

    def describe(self, nominal: int) -> str:
        """Return one line that says what these settings mean, for `pmud check` and the log."""
        return self.kind

    def preview(self, nominal: int) -> SourceInfo | None:
        """Return the sample rate and the channels without opening anything, or None if they are not known.

        pmud builds its pipeline from this answer before a device is opened, so the device must match it.
        """
        return None

    def open(self, nominal: int) -> Source:
        """Open the device and return it, ready to be read. Raise `SourceError` if that is not possible."""
        raise NotImplementedError
