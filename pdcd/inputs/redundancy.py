"""Chooses among the copies of a frame that the redundant paths of one input bring.

The first good copy wins. A flawed copy is given to the aligner as a *spare*, which is used only if nothing
better comes in time. Once a good copy has come, or every path has brought its own, the best takes its place.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from c37118 import Config, PmuConfig
from c37118.data_frames import read_stats
from c37118.envelope import STAMP
from c37118.names import FIXED_SIZE, encode_names
from pdcd.model import quality

_STAMPS_REMEMBERED = 1024


class Role(Enum):
    """What a frame is to its instant."""

    ONLY = auto()  # the first copy, and none will take its place
    SPARE = auto()  # the first copy, but flawed
    REPLACEMENT = auto()  # the best copy, in place of a spare


class Verdict(NamedTuple):
    """What to do now that a copy has come."""

    role: Role | None  # None: no frame goes on
    frame: bytes  # the frame that goes on, which may be an earlier copy
    is_best_so_far: bool  # the copy that has come is new and better, so the archive needs it


@dataclass(slots=True)
class _Instant:
    paths: set[Hashable]  # that have brought a copy
    flawed: list[bytes]  # the copies that await a better one; empty once the instant is settled
    jumped_frame: bytes = b""  # the first copy, if its time was judged wrong


class CopyChooser:
    """Knows copies by their stamps. A stamp that one path brings twice is no copy: a clock has jumped."""

    def __init__(self) -> None:
        self.further_copies = 0
        self._seen: dict[bytes, _Instant] = {}

    def settle_all(self) -> None:
        """Stop waiting for better copies, because the configuration has changed."""
        for instant in self._seen.values():
            instant.flawed.clear()

    def note_wrong_time(self, frame: bytes) -> None:
        """Hear that this frame's time is wrong, so that another frame with its stamp is no copy of it."""
        if instant := self._seen.get(frame[STAMP]):
            instant.jumped_frame = frame

    def add(self, frame: bytes, path: Hashable, config: Config, paths_up: int) -> Verdict:
        """Take a copy from one of the paths."""
        stamp = frame[STAMP]
        instant = self._seen.get(stamp)
        if instant is None or path in instant.paths or instant.jumped_frame not in (b"", frame):
            is_spare = paths_up > 1 and _badness(frame, config) > 0
            self._seen.pop(stamp, None)
            self._seen[stamp] = _Instant({path}, [frame] if is_spare else [])
            if len(self._seen) > _STAMPS_REMEMBERED:
                del self._seen[next(iter(self._seen))]
            return Verdict(Role.SPARE if is_spare else Role.ONLY, frame, True)
        self.further_copies += 1
        instant.paths.add(path)
        copies = instant.flawed
        if not copies:
            return Verdict(None, frame, False)
        copies.append(frame)
        best = min(copies, key=lambda copy: _badness(copy, config))
        is_best_so_far = best is frame and frame != copies[0]
        if len(copies) < paths_up and _badness(best, config) > 0:
            return Verdict(None, best, is_best_so_far)
        copies.clear()
        return Verdict(Role.REPLACEMENT, best, is_best_so_far)


def _badness(frame: bytes, config: Config) -> int:
    return sum(map(quality.badness, read_stats(frame, config)))


def same_meaning(one: Config, other: Config | None) -> bool:
    """Return whether a data frame reads the same under both, as under a device's CFG-2 and its CFG-3."""
    if one is other:
        return True
    if other is None or _layout_in_cfg2(one) != _layout_in_cfg2(other):
        return False
    return all(_have_same_names(ours, theirs) for ours, theirs in zip(one.pmus, other.pmus, strict=True))


def _layout_in_cfg2(config: Config) -> object:
    return replace(config, pmus=()), [
        (
            (pmu.id, pmu.format, pmu.nominal, len(pmu.digitals)),
            [(p.is_current, f"{p.scale:.5g}", p.angle_offset) for p in pmu.phasors],
            [(analog.scale, analog.offset) for analog in pmu.analogs],
        )
        for pmu in config.pmus
    ]


def _have_same_names(one: PmuConfig, other: PmuConfig) -> bool:
    """For CFG-2, most devices cut a long name. pmud and pdcd shorten it so that it stays distinct."""
    ours, theirs = _channel_names(one), _channel_names(other)
    if list(map(_cut, ours)) == list(map(_cut, theirs)):
        return True
    return encode_names(ours, cfg3=False) == encode_names(theirs, cfg3=False)


def _channel_names(pmu: PmuConfig) -> list[str]:
    names = [phasor.name for phasor in pmu.phasors] + [analog.name for analog in pmu.analogs]
    return names + [name for word in pmu.digitals for name in word.names]


def _cut(name: str) -> str:
    return name.encode()[:FIXED_SIZE].decode(errors="ignore").strip()
