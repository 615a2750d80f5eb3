"""The bodies of configuration frames. A CFG-3 body here starts after CONT_IDX, with fragments joined.

All three kinds have the same order: TIME_BASE, NUM_PMU, a block for each PMU, and DATA_RATE. A block
gives its station and counts, then all channel names, then all scales, and last FNOM and CFGCNT.
CFG-1 and CFG-2 have names of 16 bytes, and integer scales (PHUNIT, ANUNIT). CFG-3 has names of any
length up to 255 bytes, float scales (PHSCALE, ANSCALE), and the PMU's place and class as well.
"""

import contextlib
import math
import struct
from typing import Any

from c37118.config import AnalogChannel, Component, Config, DigitalWord, Format, PhasorChannel, PmuConfig
from c37118.errors import EncodeError, FrameError
from c37118.names import FIXED_SIZE, decode_name, encode_names

_PHUNIT_PER_UNIT = 100_000  # PHUNIT counts in 1e-5 V or A
_FNOM_50_HZ = 1  # else 60 Hz
_PHSCALE_CURRENT = 0x08  # in the type byte; else a voltage
_PHSCALE_COMPONENT = 0x07  # in the type byte, where the value 7 is reserved


class _FieldReader:
    """Reads the fields of a configuration's body, one after another."""

    def __init__(self, body: bytes, cfg3: bool, names_per_word: int) -> None:
        self.names_per_word = names_per_word
        self.body = body
        self.cfg3 = cfg3
        self.position = 0

    def take(self, layout: str) -> tuple[Any, ...]:
        """Return the next fields, which a `struct` layout describes."""
        try:
            values = struct.unpack_from(">" + layout, self.body, self.position)
        except struct.error:
            raise FrameError("the configuration ends before the channels that it announces") from None
        self.position += struct.calcsize(">" + layout)
        return values

    def name(self) -> str:
        """Return the next station or channel name, without its padding."""
        size = FIXED_SIZE
        if self.cfg3:
            (size,) = self.take("B")
        (padded,) = self.take(f"{size}s")
        return decode_name(padded)


def decode_config(id: int, body: bytes, cfg3: bool) -> Config:
    """Return the configuration of stream `id` from the body of a frame, or raise FrameError."""
    try:
        return _decode(id, _FieldReader(body, cfg3, names_per_word=16))
    except FrameError:
        if not cfg3:
            with contextlib.suppress(FrameError):  # devices from before 2005 name only the word, not its bits
                return _decode(id, _FieldReader(body, cfg3, names_per_word=1))
        raise


def _decode(id: int, fields: _FieldReader) -> Config:
    body = fields.body
    time_base, count = fields.take("IH")
    time_base &= 0xFFFFFF  # the top byte is reserved
    pmus = [_decode_pmu(fields) for _ in range(count)]
    (rate,) = fields.take("h")
    if fields.position != len(body):
        raise FrameError(f"the configuration has {len(body) - fields.position} bytes after its last field")
    if time_base == 0:
        raise FrameError("the configuration has a TIME_BASE of 0")
    return Config(id, rate, pmus, time_base)


def _decode_pmu(fields: _FieldReader) -> PmuConfig:
    cfg3_only: dict[str, Any] = {}
    station = fields.name()
    (id,) = fields.take("H")
    if fields.cfg3:
        (cfg3_only["global_id"],) = fields.take("16s")
    format_word, phasor_count, analog_count, digital_count = fields.take("4H")
    format = Format(format_word & 0x0F)
    phasor_names = [fields.name() for _ in range(phasor_count)]
    analog_names = [fields.name() for _ in range(analog_count)]
    bit_names = [[fields.name() for _ in range(fields.names_per_word)] for _ in range(digital_count)]
    phasors = [_decode_phasor(fields, name, format) for name in phasor_names]
    analogs = [_decode_analog(fields, name) for name in analog_names]
    digitals = [DigitalWord(names, *fields.take("HH")) for names in bit_names]
    if fields.cfg3:
        for field, value in zip(("latitude", "longitude", "elevation"), fields.take("3f"), strict=True):
            cfg3_only[field] = value if math.isfinite(value) else math.inf
        service_class, cfg3_only["window_us"], cfg3_only["group_delay_us"] = fields.take("cii")
        cfg3_only["service_class"] = service_class.decode() if service_class in b"PM" else ""
    nominal_word, change_count = fields.take("HH")
    nominal = 50 if nominal_word & _FNOM_50_HZ else 60
    return PmuConfig(id, station, phasors, analogs, digitals, nominal, format, change_count, **cfg3_only)


def _decode_phasor(fields: _FieldReader, name: str, format: Format) -> PhasorChannel:
    is_float = bool(format & Format.FLOAT_PHASORS)
    if not fields.cfg3:
        (unit,) = fields.take("I")
        # Float streams carry leftover factors, which mean nothing.
        scale = 1.0 if is_float else (unit & 0xFFFFFF) / _PHUNIT_PER_UNIT
        return PhasorChannel(name, is_current=unit >> 24 == 1, scale=scale)
    modifications, kind, user, scale, angle_offset = fields.take("HBBff")
    if not (math.isfinite(scale) and math.isfinite(angle_offset)):
        raise FrameError(f"the scale of phasor {name!r} is not a number")
    if is_float and scale == 0:  # left blank
        scale = 1.0
    code = kind & _PHSCALE_COMPONENT
    component = Component.UNKNOWN if code == 7 else Component(code)
    is_current = bool(kind & _PHSCALE_CURRENT)
    return PhasorChannel(name, is_current, component, scale, angle_offset, modifications, user)


def _decode_analog(fields: _FieldReader, name: str) -> AnalogChannel:
    if not fields.cfg3:
        kind, user_scale = fields.take("B3s")
        return AnalogChannel(name, kind=kind, user_scale=int.from_bytes(user_scale, signed=True))
    scale, offset = fields.take("ff")
    if not (math.isfinite(scale) and math.isfinite(offset)):
        raise FrameError(f"the scale of analog {name!r} is not a number")
    return AnalogChannel(name, scale or 1.0, offset)


def encode_config(config: Config, cfg3: bool) -> bytes:
    """Return the body of a CFG-3, or else of a CFG-1 or CFG-2. Raise EncodeError if it cannot be written."""
    if config.rate == 0:
        raise EncodeError("a rate of 0 has no meaning")
    try:
        stations = encode_names([pmu.station for pmu in config.pmus], cfg3)
        blocks = b"".join(
            _encode_pmu(pmu, station, cfg3) for pmu, station in zip(config.pmus, stations, strict=True)
        )
        return struct.pack(f">IH{len(blocks)}sh", config.time_base, len(config.pmus), blocks, config.rate)
    except (struct.error, OverflowError) as error:
        raise EncodeError(f"a configuration value does not fit its field: {error}") from None


def _encode_pmu(pmu: PmuConfig, station: bytes, cfg3: bool) -> bytes:
    if pmu.nominal not in (50, 60):
        raise EncodeError(f"the nominal frequency must be 50 or 60, not {pmu.nominal}")
    if any(len(word.names) > 16 for word in pmu.digitals):
        raise EncodeError("a digital word has at most 16 names")
    names = [phasor.name for phasor in pmu.phasors] + [analog.name for analog in pmu.analogs]
    names += [name for word in pmu.digitals for name in word.names]
    parts = [station, struct.pack(">H", pmu.id)]
    if cfg3:
        parts.append(struct.pack("16s", pmu.global_id))
    parts.append(struct.pack(">4H", pmu.format, len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)))
    parts += encode_names(names, cfg3)
    if cfg3:
        parts += [_encode_phscale(phasor) for phasor in pmu.phasors]
        parts += [struct.pack(">ff", analog.scale, analog.offset) for analog in pmu.analogs]
    else:
        anunits = [_encode_anunit(analog) for analog in pmu.analogs]
        phunits = [_encode_phunit(phasor, pmu.format) for phasor in pmu.phasors]
        parts += phunits + anunits
    parts += [struct.pack(">HH", word.normal, word.in_use) for word in pmu.digitals]
    if cfg3:
        parts.append(struct.pack(">3f", pmu.latitude, pmu.longitude, pmu.elevation))
        service_class = (pmu.service_class or " ").encode()
        parts.append(struct.pack(">cii", service_class, pmu.window_us, pmu.group_delay_us))
    nominal_word = _FNOM_50_HZ if pmu.nominal == 50 else 0
    parts.append(struct.pack(">HH", nominal_word, pmu.change_count))
    return b"".join(parts)


def _encode_phscale(phasor: PhasorChannel) -> bytes:
    kind = int(phasor.component)
    if phasor.is_current:
        kind |= _PHSCALE_CURRENT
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
    kind = 1 if phasor.is_current else 0
    return struct.pack(">I", kind << 24 | factor)


def _encode_anunit(analog: AnalogChannel) -> bytes:
    if analog.scale != 1 or analog.offset != 0:
        raise EncodeError(f'only CFG-3 can give the analog "{analog.name}" a scale or offset')
    return struct.pack("B3s", analog.kind, analog.user_scale.to_bytes(3, signed=True))
