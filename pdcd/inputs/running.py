"""The inputs that are running, and changing that set without touching those that stay."""

import asyncio
import logging
from collections.abc import Sequence

from c37118 import Config
from pdcd.inputs.config_store import ConfigStore
from pdcd.inputs.input import Input, InputSink
from pdcd.inputs.paths import MakeAdapter
from pdcd.settings import InputSettings, Settings

log = logging.getLogger("pdcd")

_RESTART_DELAY = 5.0  # s

#: The inputs that have to be started, each with its last known configuration.
InputsToStart = dict[InputSettings, Config | None]


class RunningInputs:
    """A task for each input. `all` is in the order of the settings."""

    def __init__(self, sink: InputSink, make_adapter: MakeAdapter) -> None:
        self.all: list[Input] = []
        self._sink = sink
        self._make_adapter = make_adapter
        self._store = ConfigStore(None)
        self._tasks: dict[Input, asyncio.Task[None]] = {}

    def prepare(self, settings: Settings) -> InputsToStart:
        """Do the part of a change that reads files and can fail. It may run in another thread.

        An input is started anew if its settings, its trusted authorities or its `config_file` have changed.
        """
        store = ConfigStore(settings.pdc.state_dir)
        running = {source.settings: source for source in self.all}
        to_start = {}
        for entry in settings.input:
            source = running.get(entry)
            if source is None or source.authorities != entry.authorities():
                to_start[entry] = store.load(entry)
            elif entry.config_file and (config := store.load(entry)) != source.stored_config:
                to_start[entry] = config
        return to_start

    def apply(self, settings: Settings, to_start: InputsToStart) -> None:
        """Stop the inputs that have left, and start those that `prepare` has named."""
        self._store.folder = settings.pdc.state_dir
        old = {source.settings: source for source in self.all}
        self.all = []
        for entry in settings.input:
            if entry in to_start:
                self.all.append(Input(entry, to_start[entry], self._store, self._sink, self._make_adapter))
            else:
                self.all.append(old.pop(entry))
        ending = [self._stop(source) for source in old.values()]
        for source in self.all:
            for path in source.paths:
                path.adapter.refresh()
            if source not in self._tasks:
                self._tasks[source] = asyncio.create_task(_keep_running(source, ending))

    def _stop(self, source: Input) -> "asyncio.Task[None]":
        source.retire()
        task = self._tasks.pop(source)
        task.cancel()
        return task

    async def close(self) -> None:
        """Stop every input."""
        await asyncio.gather(*map(self._stop, list(self._tasks)), return_exceptions=True)
        self._store.close()


async def _keep_running(source: Input, ending: Sequence["asyncio.Task[None]"]) -> None:
    if ending:  # they may hold the port, or the device's only connection
        await asyncio.wait(ending)
    while True:
        try:
            await source.run()
        except Exception:  # a fault of ours with one input must not end the others
            log.exception("%s has failed, and starts again", source)
            await asyncio.sleep(_RESTART_DELAY)
