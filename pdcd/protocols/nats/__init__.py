"""Streams over NATS JetStream. The subjects and headers are described in docs/nats.md."""

import asyncio
import hashlib
import json
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

from pdcd.model.adapters import InputListener
from pdcd.model.records import Record
from pdcd.protocols.base import StreamProtocol
from pdcd.protocols.nats.connection import Broker
from pdcd.protocols.nats.input import NatsInput
from pdcd.protocols.nats.output import NatsOutput
from pdcd.protocols.nats.settings import NatsInputSettings, NatsOutputSettings, has_broker_url
from pdcd.protocols.nats.spool import Message, Spool
from pdcd.settings import Settings
from synchrod.errors import UsageError
from synchrod.metrics import Status

#: Redundant concentrators that find the same thing agree on these, and so give it the same message ID.
_FINDING_IDENTITY = ("state", "start", "name", "signal", "scope", "pmus", "pair", "channel")


class NatsProtocol(StreamProtocol[NatsInputSettings, NatsOutputSettings]):
    """Holds the one connection to the broker, for as long as something has a subject."""

    input_settings = NatsInputSettings
    output_settings = NatsOutputSettings

    def __init__(self) -> None:
        self._broker: Broker | None = None
        self._outputs: dict[tuple[str, str], NatsOutput] = {}  # by subject and encoding
        self._findings_subject: str | None = None
        self._findings: Spool | None = None
        self._closing: set[asyncio.Task[None]] = set()

    @staticmethod
    def claims(entry: Mapping[str, Any]) -> bool:
        """It takes an entry with a `subject`; and one with a broker's URL, to say what to write instead."""
        return "subject" in entry or has_broker_url(entry)

    def make_input(self, settings: NatsInputSettings, address: str, listener: InputListener) -> NatsInput:
        """Return an adapter that reads the input's subject."""
        assert self._broker is not None
        return NatsInput(settings, listener, self._broker)

    @asynccontextmanager
    async def changing_to(self, settings: Settings) -> AsyncIterator[Sequence[NatsOutput]]:
        """An output keeps its spool while its subject and encoding stay the same."""
        broker = self._broker_for(settings)
        outputs: dict[tuple[str, str], NatsOutput] = {}
        for entry in self.outputs_of(settings):
            assert broker is not None
            key = (entry.subject, entry.encoding)
            outputs[key] = self._outputs.get(key) or NatsOutput(entry, broker)
        try:
            yield list(outputs.values())
        except BaseException:
            self._close_later([new.spool for key, new in outputs.items() if key not in self._outputs])
            raise
        self._switch_to(broker, outputs)
        if settings.has_applications:  # those that a reload switches off still end their findings
            self._findings_subject = settings.analytics.subject

    def _broker_for(self, settings: Settings) -> Broker | None:
        if not self._uses_broker(settings):
            return None
        if self._broker and self._broker.settings != settings.nats:
            raise UsageError("a change of [nats] needs a restart")
        return self._broker or Broker(settings.nats)

    def _switch_to(self, broker: Broker | None, outputs: dict[tuple[str, str], NatsOutput]) -> None:
        leaving = [old.spool for key, old in self._outputs.items() if key not in outputs]
        if broker:
            self._close_later(leaving)
            broker.start()
        else:
            if self._findings is not None:
                leaving.append(self._findings)
                self._findings = None
            self._close_later(leaving, self._broker)
        self._broker = broker
        self._outputs = outputs

    def _close_later(self, spools: Sequence[Spool], broker: Broker | None = None) -> None:
        """A spool gets a moment to send what it holds, which a reload must not wait for."""

        async def close() -> None:
            await asyncio.gather(*(spool.close() for spool in spools))
            if broker:
                await broker.close()

        task = asyncio.create_task(close())
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)

    async def close(self) -> None:
        """Give the spools a moment to empty, and close the connection."""
        await asyncio.gather(*self._closing)
        self._switch_to(None, {})
        await asyncio.gather(*self._closing)

    def _uses_broker(self, settings: Settings) -> bool:
        has_findings = settings.analytics.subject and settings.has_applications
        return bool(self.inputs_of(settings) or self.outputs_of(settings) or has_findings)

    def check_together(self, settings: Settings) -> None:
        """No two outputs can share a subject."""
        for subject, count in Counter(entry.subject for entry in self.outputs_of(settings)).items():
            if count > 1:
                raise ValueError(f'two outputs have the subject "{subject}"')

    def check_needs(self, settings: Settings) -> None:
        """The client's package and the password's file must be there."""
        self._broker_for(settings)

    def describe(self, settings: Settings) -> list[str]:
        """Name the broker, if it is used."""
        if not self._uses_broker(settings):
            return []
        nats = settings.nats
        return [f"broker: {', '.join(nats.servers)}; stream {nats.stream}, subjects {nats.prefix}.>"]

    def doubts(self, settings: Settings) -> list[str]:
        """Warn of a `[nats]` that nothing uses."""
        if "nats" in settings.model_fields_set and not self._uses_broker(settings):
            return ["[nats] has no effect, since nothing has a subject"]
        return []

    def announce(self, finding: Record) -> None:
        """Publish the finding as JSON, if `[analytics]` has a subject."""
        if not (self._broker and self._findings_subject):
            return
        if self._findings is None:
            self._findings = Spool(self._broker, "the applications' subject")
        subject = self._broker.subject(self._findings_subject, finding["type"])
        identity = json.dumps([finding.get(key) for key in _FINDING_IDENTITY])
        id = f"{subject}/{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        self._findings.add(
            Message(subject, id, json.dumps(finding).encode(), {"Content-Type": "application/json"})
        )

    def status(self) -> Status:
        """Return `broker`, which is None while nothing has a subject, and `subjects_failing`."""
        if self._broker is None:
            return {"broker": None, "subjects_failing": 0}
        spools = [output.spool for output in self._outputs.values()]
        if self._findings is not None:
            spools.append(self._findings)
        faults = [spool.problem for spool in spools if spool.problem]
        problem = faults[0] if faults else self._broker.problem
        return {
            "broker": {"connected": not self._broker.problem, "problem": problem},
            "subjects_failing": len(faults),
        }
