"""Keeps a device going: whatever goes wrong, it is closed and opened again."""

import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from c37118.net.address import describe_os_error
from pmud.sources.base import READ_TIMEOUT, Block, Setup, Source, SourceError, SourceInfo
from pmud.sources.rate_meter import RateMeter
from synchrod.errors import Failure

log = logging.getLogger("pmud")

_RETRY = 1.0  # s
_SILENT = 1.0  # s without samples before that is reported
_HUNG = 5.0  # s without samples before the device is opened again
_RATE_CHECK = 10.0  # s after a device opens at which its rate is judged


class SupervisedSource:
    """A device as a source that never ends. While the device is down, `problem` says why.

    `info` is the preview until a device has delivered. Then it has that device's own spans and skews.
    """

    def __init__(
        self,
        info: SourceInfo,
        open: Callable[[], Source],
        monotonic: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self.info = info
        self.setup = Setup()
        self.problem = ""
        self.outages = 0
        self.counters: dict[str, int] = {}  # what its devices have skipped, by kind
        self._open = open
        self._monotonic = monotonic
        self._sleep = sleep
        self._device: Source | None = None
        self._is_new = False
        self._meter: RateMeter | None = None
        self._retry_at = self._heard_at = 0.0

    def read(self, wanted: int) -> Block:
        """Return the device's next block, or an empty block while it is down or silent.

        The device is opened when needed, and its first block is marked `afresh`. Only a `Failure`, such as a
        missing package, is raised.
        """
        try:
            block = self._read(wanted)
        except Failure:
            raise
        except Exception as error:  # vendors' libraries raise all kinds
            self.close()
            self._retry_at = self._monotonic() + _RETRY
            self._report(_describe(error))
            block = None
        if block is None or block.samples.shape[1] == 0:
            return Block.nothing(len(self.info.channels))
        if self.problem:
            log.info("the source delivers again")
        if self._is_new:
            block = block._replace(afresh=True)
            self._is_new = False
            self._meter = None if self.info.has_own_time else RateMeter(self.info.sample_rate)
        self.problem = ""
        self._heard_at = self._monotonic()
        if self._meter:
            self._check_rate(self._meter, block)
        return block

    def _check_rate(self, meter: RateMeter, block: Block) -> None:
        """Warn, once for each time that a device is opened, if it does not keep the rate that it claims."""
        meter.note(block.first + block.samples.shape[1], self._heard_at, block.afresh)
        if meter.seconds >= _RATE_CHECK:
            self._meter = None
            if complaint := meter.complaint():
                log.warning("%s", complaint)

    def _read(self, wanted: int) -> Block | None:
        if self._device is None:
            if self._monotonic() < self._retry_at:
                self._sleep(READ_TIMEOUT)
                return None
            self._device = self._open()
            self._is_new = True
            self._heard_at = self._monotonic()
        block = self._device.read(wanted)
        if skipped := getattr(self._device, "counts", None):
            self.counters = Counter(self.counters) + skipped  # a new one, as another thread reads it
            skipped.clear()
        if block is None:
            raise SourceError("its stream has ended")
        if block.samples.shape[0] != len(self.info.channels):
            raise SourceError(f"it gives {block.samples.shape[0]} channels, not {len(self.info.channels)}")
        if self._is_new and block.samples.shape[1]:
            self._adopt(self._device)
        silence = self._monotonic() - self._heard_at
        if block.samples.shape[1] == 0 and silence > _SILENT:
            problem = getattr(self._device, "hint", "") or "no samples are coming"
            if silence > _HUNG:
                raise SourceError(problem)
            if not self.problem:
                self._report(problem)
        return block

    def _adopt(self, device: Source) -> None:
        """Take over what a device has read back from its driver, and log it if it is new."""
        real = getattr(device, "info", self.info).channels
        if real != self.info.channels and len(real) == len(self.info.channels):
            channels = (
                replace(channel, skew=own.skew, span=own.span, clips=own.clips)
                for channel, own in zip(self.info.channels, real, strict=True)
            )
            self.info = replace(self.info, channels=tuple(channels))
        setup = getattr(device, "setup", None)
        if isinstance(setup, Setup) and setup != self.setup:
            self.setup = setup
            for fact in setup.facts:
                log.info("%s", fact)
            for doubt in setup.doubts:
                log.warning("%s", doubt)

    def _report(self, problem: str) -> None:
        if not self.problem:
            self.outages += 1
        if problem != self.problem:
            log.warning("the source is down: %s", problem)
        self.problem = problem

    def close(self) -> None:
        """Close the device, if it is open, and ignore any error. A later `read` opens it again."""
        device, self._device = self._device, None
        if device is not None:
            with contextlib.suppress(Exception):  # it may be unplugged
                device.close()


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno and not hasattr(error, "error_code"):
        if error.filename:
            return f"{error.filename}: {describe_os_error(error)}"
        return str(error.strerror or error)
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, SourceError | OSError) else f"{type(error).__name__}: {text}"
