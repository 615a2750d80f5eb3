"""The [source] table: the part that every kind has, and the kind that plays a file."""

import codecs
from typing import Annotated, ClassVar

from pydantic import AfterValidator

from pmud.sources.base import Source, SourceInfo
from synchrod.settings import AnyCase, LocalPath, Section


class SourceSettings(Section):
    is_hardware: ClassVar[bool] = True

    kind: Annotated[str, AnyCase]

    def describe(self, nominal: int) -> str:
        """What these settings mean, in a line."""
        raise NotImplementedError

    def preview(self, nominal: int) -> SourceInfo | None:
        """The rate and channels, if they are known without opening anything."""
        return None

    def open(self, nominal: int) -> Source:
        raise NotImplementedError


def check_encoding(name: str) -> str:
    try:
        b"a ".decode(name, "replace")
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding like cp1252 or gbk") from None
    return codecs.lookup(name).name


def _check_exists(path: LocalPath) -> LocalPath:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return path


class FileSettings(SourceSettings):
    is_hardware: ClassVar[bool] = False

    path: Annotated[LocalPath, AfterValidator(_check_exists)]
    loop: bool = True
    encoding: Annotated[str, AfterValidator(check_encoding)] | None = None

    def describe(self, nominal: int) -> str:
        return f"{self.path}, played {'over and over' if self.loop else 'once'} in real time"

    def open(self, nominal: int) -> Source:
        from pmud.files import open_recording
        from pmud.sources.paced import Paced
        from pmud.sources.playback import Playback

        recording = open_recording(self.path, self.encoding)
        return Paced(lambda now_ns, _: Playback(recording, now_ns, self.loop))
