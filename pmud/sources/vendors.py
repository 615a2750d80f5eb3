"""Sound cards, MCC DAQ HATs and NI-DAQmx. Their libraries are imported only when a device is opened."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from pmud.sources.arrival import ArrivalTimes
from pmud.sources.base import (
    CRYSTAL_TOLERANCE,
    LARGEST_SKEW,
    READ_TIMEOUT,
    Block,
    Channel,
    Setup,
    SourceError,
    SourceInfo,
)
from pmud.sources.ni_inputs import NiInput, ask_inputs
from pmud.sources.settings import ChannelCount, SampleRate, SourceSettings
from pmud.sources.unknowns import unknown_coupling, unknown_skew
from synchrod.extras import import_extra
from synchrod.settings import Text

Samples = NDArray[np.float64]

_BUFFER = 2.0  # s that the driver is asked to hold
_HAT_INPUTS = {118: 8, 128: 8, 172: 2}
_HAT_RANGES = {118: 10.0, 172: 5.0}
# The MCC 118 and 128 convert their channels in turn, and their library does not say how fast. The step is
# taken to be 8 µs. Their limit of 100,000 conversions a second shows that it is at most 10 µs.
_HAT_STEP, _HAT_STEP_ERROR = 8e-6, 2e-6
_MCC172_DELAY = 39  # samples in its converters' filters
_USABLE = 0.99  # of a range; a calibrated converter saturates near its nominal range, not at it


class _DaqSettings(SourceSettings):
    sample_rate: SampleRate

    def _info(self, names: list[str], full_scale: float) -> SourceInfo:
        channels = tuple(
            Channel(name, span=(-_USABLE * full_scale, _USABLE * full_scale), clips=True) for name in names
        )
        return SourceInfo(self.sample_rate, channels, rate_tolerance=CRYSTAL_TOLERANCE)

    def _check_rate(self, actual: float) -> None:
        if abs(actual / self.sample_rate - 1) > CRYSTAL_TOLERANCE / 4:
            raise SourceError(f"it runs at {actual:.3f} samples/s; set sample_rate to that")


def _with_skews(info: SourceInfo, skews: Sequence[float]) -> SourceInfo:
    channels = (replace(channel, skew=skew) for channel, skew in zip(info.channels, skews, strict=True))
    return replace(info, channels=tuple(channels))


class _PolledDevice:
    """A device whose driver hands over the samples that it has. They are timed by their arrival.

    `fetch` must raise on an overrun, because the number of lost samples is then unknown. `delay` is the
    seconds that a signal spends in the converter's filter.
    """

    def __init__(
        self,
        info: SourceInfo,
        setup: Setup,
        fetch: Callable[[], Samples],
        cleanup: contextlib.ExitStack,
        delay: float = 0.0,
    ) -> None:
        self.info = info
        self.setup = setup
        self._delay_ns = round(delay * 1e9)
        self._fetch = fetch
        self._cleanup = cleanup.pop_all()
        self._arrivals = ArrivalTimes(info.sample_rate)
        self._next = 0

    def read(self, wanted: int) -> Block:
        time.sleep(min(max(wanted / self.info.sample_rate, 0.001), READ_TIMEOUT))
        samples = self._fetch()
        first, self._next = self._next, self._next + samples.shape[1]
        if not samples.size:
            return Block(first, samples)
        mark = self._arrivals.mark(self._next - 1)
        return Block(first, samples, [mark._replace(time_ns=mark.time_ns - self._delay_ns)])

    def close(self) -> None:
        self._cleanup.close()


class SoundcardSettings(_DaqSettings):
    """The keys for a sound card, which is read through the sounddevice package."""

    device: int | str | None = None
    sample_rate: SampleRate = 48_000.0
    dc_coupled: bool = False
    channels: ChannelCount = 2

    def describe(self, nominal: int) -> str:
        """Return a line with the card, the number of channels and the sample rate."""
        which = "the default sound card" if self.device is None else f'sound card "{self.device}"'
        return f"{which}, {self.channels} channels at {self.sample_rate:g} samples/s"

    def preview(self, nominal: int) -> SourceInfo:
        """Return channels ch1, ch2 and so on, whose full scale is 1.0."""
        return self._info([f"ch{n + 1}" for n in range(self.channels)], 1.0)

    def open(self, nominal: int) -> _PolledDevice:
        """Start recording. Raises SourceError if the card runs at another rate."""
        sounddevice = import_extra("sounddevice", "soundcard")
        with contextlib.ExitStack() as cleanup:
            try:
                stream = self._open_stream(sounddevice)
            except (ValueError, sounddevice.PortAudioError):
                # PortAudio lists the cards only when it is initialised, and this card may have come since.
                with contextlib.suppress(sounddevice.PortAudioError):
                    sounddevice._terminate()
                sounddevice._initialize()
                stream = self._open_stream(sounddevice)
            cleanup.callback(stream.close)
            self._check_rate(stream.samplerate)
            stream.start()

            def fetch() -> Samples:
                data, overflowed = stream.read(stream.read_available)
                if overflowed:
                    raise SourceError("its buffer overflowed")
                return np.asarray(data, np.float64).T

            unknowns = () if self.dc_coupled else (unknown_coupling(nominal),)
            setup = Setup(doubts=self._doubts(sounddevice), unknowns=unknowns)
            return _PolledDevice(self.preview(nominal), setup, fetch, cleanup)

    def _open_stream(self, sounddevice: Any) -> Any:
        return sounddevice.InputStream(
            samplerate=self.sample_rate,
            device=self.device,
            channels=self.channels,
            dtype="float32",
            latency="high",
        )

    def _doubts(self, sounddevice: Any) -> tuple[str, ...]:
        """Return a doubt if the device is not a card itself. Any other accepts every rate, by resampling."""
        name = str(self.device)
        if not name.startswith("hw:"):
            name = sounddevice.query_devices(self.device, "input")["name"]
        if "hw:" in name:
            return ()
        return (f'"{name}" may resample, and hide lost samples; set device to a card, such as "hw:1,0"',)


class DaqhatsSettings(_DaqSettings):
    """The keys for an MCC DAQ HAT. `range` is in volts, and only the MCC 128 has a choice of it."""

    board: Literal[118, 128, 172]
    address: Annotated[int, Field(ge=0, le=7)] = 0
    channels: ChannelCount = 2
    range: Literal[1, 2, 5, 10] = 10

    @model_validator(mode="after")
    def _check_board(self) -> Self:
        if self.channels > _HAT_INPUTS[self.board]:
            raise ValueError(f"the MCC {self.board} has {_HAT_INPUTS[self.board]} channels")
        return self

    def describe(self, nominal: int) -> str:
        """Return a line with the board, its address and the sample rate."""
        return f"MCC {self.board} at address {self.address}, {self.sample_rate:g} samples/s"

    def preview(self, nominal: int) -> SourceInfo:
        """Return channels ch1, ch2 and so on, in volts."""
        return self._info(
            [f"ch{n + 1}" for n in range(self.channels)], _HAT_RANGES.get(self.board, self.range)
        )

    def open(self, nominal: int) -> _PolledDevice:
        """Start a continuous scan. Raises SourceError if the board runs at another rate."""
        daqhats = import_extra("daqhats", "daqhats")
        hat = getattr(daqhats, f"mcc{self.board}")(self.address)
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(hat.a_in_scan_cleanup)
            self._start(daqhats, hat)
            cleanup.callback(hat.a_in_scan_stop)

            def fetch() -> Samples:
                result = hat.a_in_scan_read_numpy(-1, 0)  # all that it has, at once
                if result.hardware_overrun or result.buffer_overrun or not result.running:
                    raise SourceError("its scan has overrun, or stopped")
                data = np.empty(0) if result.data is None else np.asarray(result.data, np.float64)
                return data.reshape(-1, self.channels).T

            info = self.preview(nominal)
            if self.board == 172:
                setup = Setup(unknowns=(unknown_coupling(nominal),))
                return _PolledDevice(info, setup, fetch, cleanup, _MCC172_DELAY / self.sample_rate)
            info = _with_skews(info, [row * _HAT_STEP for row in range(self.channels)])
            setup = Setup(unknowns=(unknown_skew((self.channels - 1) * _HAT_STEP_ERROR),))
            return _PolledDevice(info, setup, fetch, cleanup)

    def _start(self, daqhats: Any, hat: Any) -> None:
        mask = (1 << self.channels) - 1
        buffer = round(_BUFFER * self.sample_rate)
        if self.board == 172:
            for channel in range(self.channels):  # another program may have left the sensor supply on
                hat.iepe_config_write(channel, 0)
            hat.a_in_clock_config_write(daqhats.SourceType.LOCAL, self.sample_rate)
            deadline = time.monotonic() + 2
            while not (clock := hat.a_in_clock_config_read()).synchronized:
                if time.monotonic() > deadline:
                    raise SourceError("its converters do not synchronise")
                time.sleep(0.005)
            self._check_rate(clock.sample_rate_per_channel)
            hat.a_in_scan_start(mask, buffer, daqhats.OptionFlags.CONTINUOUS)
            return
        if self.board == 128:
            hat.a_in_mode_write(daqhats.AnalogInputMode.SE)
            hat.a_in_range_write(daqhats.AnalogInputRange[f"BIP_{self.range}V"])
        self._check_rate(hat.a_in_scan_actual_rate(self.channels, self.sample_rate))
        hat.a_in_scan_start(mask, buffer, self.sample_rate, daqhats.OptionFlags.CONTINUOUS)


class NidaqmxSettings(_DaqSettings):
    """The keys for NI-DAQmx voltage inputs, such as Dev1/ai0. `range` is in volts."""

    inputs: Annotated[tuple[Text, ...], Field(min_length=1)]
    range: Annotated[float, Field(gt=0)] = 10.0

    def describe(self, nominal: int) -> str:
        """Return a line with the inputs and the sample rate."""
        return f"NI-DAQmx inputs {', '.join(self.inputs)} at {self.sample_rate:g} samples/s"

    def preview(self, nominal: int) -> SourceInfo:
        """Return a channel for each of `inputs`, under the same name, in volts."""
        return self._info(list(self.inputs), self.range)

    def open(self, nominal: int) -> _PolledDevice:
        """Start a continuous task. Raises SourceError if the device runs at another rate."""
        nidaqmx = import_extra("nidaqmx", "nidaqmx")
        readers = import_extra("nidaqmx.stream_readers", "nidaqmx")
        with contextlib.ExitStack() as cleanup:
            task = nidaqmx.Task()
            cleanup.callback(task.close)
            channels = [
                task.ai_channels.add_ai_voltage_chan(name, min_val=-self.range, max_val=self.range)
                for name in self.inputs
            ]
            if task.number_of_channels != len(self.inputs):
                raise SourceError("list each input by itself, not as a range")
            continuous = nidaqmx.constants.AcquisitionType.CONTINUOUS
            task.timing.cfg_samp_clk_timing(
                self.sample_rate, sample_mode=continuous, samps_per_chan=round(_BUFFER * self.sample_rate)
            )
            self._check_rate(task.timing.samp_clk_rate)
            inputs = ask_inputs(nidaqmx, task, self.inputs, channels)
            delay = min(asked.filter_delay for asked in inputs)
            reader = readers.AnalogMultiChannelReader(task.in_stream)
            task.start()

            def fetch() -> Samples:
                samples = np.empty((len(self.inputs), task.in_stream.avail_samp_per_chan))
                if samples.size:  # an overrun raises DaqError
                    reader.read_many_sample(samples, samples.shape[1], timeout=1.0)
                return samples

            info = self._real_info(inputs, delay, nominal)
            return _PolledDevice(info, self._describe_setup(inputs, nominal), fetch, cleanup, delay)

    def _real_info(self, inputs: list[NiInput], shared_delay: float, nominal: int) -> SourceInfo:
        """Return the channels with the driver's ranges and skews. A longer filter is a negative skew."""
        preview = self.preview(nominal)
        channels = []
        for channel, asked in zip(preview.channels, inputs, strict=True):
            span = (_USABLE * asked.span[0], _USABLE * asked.span[1]) if asked.span else channel.span
            skew = (asked.after_first or 0.0) - (asked.filter_delay - shared_delay)
            if abs(skew) > LARGEST_SKEW:
                raise SourceError(
                    f"{channel.name} is sampled {1000 * abs(skew):.1f} ms apart from the others; "
                    "raise sample_rate, or use modules of one kind"
                )
            channels.append(replace(channel, span=span, skew=skew))
        return replace(preview, channels=tuple(channels))

    def _describe_setup(self, inputs: list[NiInput], nominal: int) -> Setup:
        spans = dict.fromkeys(asked.span for asked in inputs if asked.span)
        facts = tuple(f"range: {low:.4g} to {high:.4g}" for low, high in spans)
        doubts = []
        if any(asked.is_simulated for asked in inputs):
            doubts.append("the device is a simulated one, so its samples are not measurements")
        unknowns = []
        if any(asked.after_first is None for asked in inputs):
            unknowns.append(unknown_skew(1 / self.sample_rate))
        if any(asked.is_ac_coupled for asked in inputs):
            unknowns.append(unknown_coupling(nominal))
        return Setup(facts, tuple(doubts), unknowns=tuple(unknowns))
