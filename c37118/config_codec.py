"""The bodies of configuration frames. A CFG-3 body here starts after CONT_IDX, with fragments joined."""

import contextlib
import math
import struct
from typing import Any

from c37118.config import AnalogChannel, Component, Config, DigitalWord, Format, PhasorChannel, PmuConfig
from c37118.errors import EncodeError, FrameError

_PHUNIT_PER_UNIT = 100_000  # PHUNIT counts in 1e-5 V or A
_FIXED_NAME = 16  # bytes, in CFG-1 and CFG-2
_LONGEST_NAME = 255  # bytes, in CFG-3


def decode_text(raw: bytes) -> str:
    """Device text: ASCII by the standard, but UTF-8 and 8-bit code pages occur."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


class _Cursor:
    def __init__(self, body: bytes, cfg3: bool, names_per_word: int) -> None:
        self.names_per_word = names_per_word
        self.body = body
        self.cfg3 = cfg3
        self.position = 0

    def take(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(">" + layout, self.body, self.position)
        except struct.error:
            raise FrameError("the configuration ends before the channels that it announces") from None
        self.position += struct.calcsize(">" + layout)
        return values

    def name(self) -> str:
        size = self.take("B")[0] if self.cfg3 else _FIXED_NAME
        return decode_text(self.take(f"{size}s")[0].partition(b"\0")[0]).strip()


def decode_config(id: int, body: bytes, cfg3: bool) -> Config:
    try:
        return _decode(id, _Cursor(body, cfg3, 16))
    except FrameError:
        with contextlib.suppress(FrameError):  # devices from before 2005 name only the word, not its bits
            if not cfg3:
                return _decode(id, _Cursor(body, cfg3, 1))
        raise


def _decode(id: int, cursor: _Cursor) -> Config:
    body = cursor.body
    time_base, count = cursor.take("IH")
    time_base &= 0xFFFFFF
    pmus = [_decode_pmu(cursor) for _ in range(count)]
    (rate,) = cursor.take("h")
    if cursor.position != len(body):
        raise FrameError(f"the configuration has {len(body) - cursor.position} bytes after its last field")
    if time_base == 0:
        raise FrameError("the configuration has a TIME_BASE of 0")
    return Config(id, rate, pmus, time_base)


def _decode_pmu(cursor: _Cursor) -> PmuConfig:
    extra: dict[str, Any] = {}
    station = cursor.name()
    (id,) = cursor.take("H")
    if cursor.cfg3:
        (extra["global_id"],) = cursor.take("16s")
    format_word, phasor_count, analog_count, digital_count = cursor.take("4H")
    format = Format(format_word & 0x0F)
    phasor_names = [cursor.name() for _ in range(phasor_count)]
    analog_names = [cursor.name() for _ in range(analog_count)]
    bit_names = [[cursor.name() for _ in range(cursor.names_per_word)] for _ in range(digital_count)]
    phasors = [_decode_phasor(cursor, name, format) for name in phasor_names]
    analogs = [_decode_analog(cursor, name) for name in analog_names]
    digitals = [DigitalWord(names, *cursor.take("HH")) for names in bit_names]
    if cursor.cfg3:
        for field, value in zip(("latitude", "longitude", "elevation"), cursor.take("3f"), strict=True):
            extra[field] = value if math.isfinite(value) else math.inf
        service_class, extra["window_us"], extra["group_delay_us"] = cursor.take("cii")
        extra["service_class"] = service_class.decode() if service_class in b"PM" else ""
    nominal_word, change_count = cursor.take("HH")
    nominal = 50 if nominal_word & 1 else 60
    return PmuConfig(id, station, phasors, analogs, digitals, nominal, format, change_count, **extra)


def _decode_phasor(cursor: _Cursor, name: str, format: Format) -> PhasorChannel:
    is_float = bool(format & Format.FLOAT_PHASORS)
    if not cursor.cfg3:
        (unit,) = cursor.take("I")
        # Float streams carry leftover factors, which mean nothing.
        scale = 1.0 if is_float else (unit & 0xFFFFFF) / _PHUNIT_PER_UNIT
        return PhasorChannel(name, unit >> 24 == 1, scale=scale)
    modifications, kind, user, scale, angle_offset = cursor.take("HBBff")
    if not (math.isfinite(scale) and math.isfinite(angle_offset)):
        raise FrameError(f"the scale of phasor {name!r} is not a number")
    if is_float and scale == 0:  # left blank
        scale = 1.0
    component = Component.UNKNOWN if kind & 7 == 7 else Component(kind & 7)
    return PhasorChannel(name, bool(kind & 8), component, scale, angle_offset, modifications, user)


def _decode_analog(cursor: _Cursor, name: str) -> AnalogChannel:
    if not cursor.cfg3:
        kind, user_scale = cursor.take("B3s")
        return AnalogChannel(name, kind=kind, user_scale=int.from_bytes(user_scale, signed=True))
    scale, offset = cursor.take("ff")
    if not (math.isfinite(scale) and math.isfinite(offset)):
        raise FrameError(f"the scale of analog {name!r} is not a number")
    return AnalogChannel(name, scale or 1.0, offset)


def encode_config(config: Config, cfg3: bool) -> bytes:
    if config.rate == 0:
        raise EncodeError("a rate of 0 has no meaning")
    try:
        blocks = b"".join(_encode_pmu(pmu, cfg3) for pmu in config.pmus)
        return struct.pack(f">IH{len(blocks)}sh", config.time_base, len(config.pmus), blocks, config.rate)
    except (struct.error, OverflowError) as error:
        raise EncodeError(f"a configuration value does not fit its field: {error}") from None


def _encode_name(name: str, cfg3: bool) -> bytes:
    """Too long a name is cut between characters."""
    raw = name.encode()[: _LONGEST_NAME if cfg3 else _FIXED_NAME].decode(errors="ignore").encode()
    return bytes([len(raw)]) + raw if cfg3 else raw.ljust(_FIXED_NAME)


def _encode_pmu(pmu: PmuConfig, cfg3: bool) -> bytes:
    if pmu.nominal not in (50, 60):
        raise EncodeError(f"the nominal frequency must be 50 or 60, not {pmu.nominal}")
    if any(len(word.names) > 16 for word in pmu.digitals):
        raise EncodeError("a digital word has at most 16 names")
    names = [phasor.name for phasor in pmu.phasors] + [analog.name for analog in pmu.analogs]
    names += [name for word in pmu.digitals for name in word.names]
    parts = [_encode_name(pmu.station, cfg3), struct.pack(">H", pmu.id)]
    if cfg3:
        parts.append(struct.pack("16s", pmu.global_id))
    parts.append(struct.pack(">4H", pmu.format, len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)))
    parts += [_encode_name(name, cfg3) for name in names]
    if cfg3:
        parts += [_encode_phscale(phasor) for phasor in pmu.phasors]
        parts += [struct.pack(">ff", analog.scale, analog.offset) for analog in pmu.analogs]
    else:
        if scaled := [analog.name for analog in pmu.analogs if (analog.scale, analog.offset) != (1, 0)]:
            raise EncodeError(f'only CFG-3 can give the analog "{scaled[0]}" a scale or offset')
        parts += [_encode_phunit(phasor, pmu.format) for phasor in pmu.phasors]
        parts += [struct.pack("B3s", a.kind, a.user_scale.to_bytes(3, signed=True)) for a in pmu.analogs]
    parts += [struct.pack(">HH", word.normal, word.in_use) for word in pmu.digitals]
    if cfg3:
        parts.append(struct.pack(">3f", pmu.latitude, pmu.longitude, pmu.elevation))
        service_class = (pmu.service_class or " ").encode()
        parts.append(struct.pack(">cii", service_class, pmu.window_us, pmu.group_delay_us))
    parts.append(struct.pack(">HH", pmu.nominal == 50, pmu.change_count))
    return b"".join(parts)


def _encode_phscale(phasor: PhasorChannel) -> bytes:
    kind = phasor.is_current << 3 | phasor.component
    return struct.pack(">HBBff", phasor.modifications, kind, phasor.user, phasor.scale, phasor.angle_offset)


def _encode_phunit(phasor: PhasorChannel, format: Format) -> bytes:
    factor = round(phasor.scale * _PHUNIT_PER_UNIT)
    reads_as = 1.0 if format & Format.FLOAT_PHASORS else factor / _PHUNIT_PER_UNIT
    if (
        phasor.angle_offset
        or not 0 <= factor < 1 << 24
        or not math.isclose(reads_as, phasor.scale, rel_tol=1e-6)
    ):
        raise EncodeError(
            f"only CFG-3 can describe phasor {phasor.name!r}: CFG-2 has no angle offset, no scale for "
            "floats, and integer scales in steps of 0.00001 up to 167.77215"
        )
    return struct.pack(">I", phasor.is_current << 24 | factor)
