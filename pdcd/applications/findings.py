"""How an application reports what it finds. docs/analytics.md lists the keys of each type of finding."""

from collections.abc import Callable

from pdcd.model.records import Record

#: Is called with each finding, as it starts, changes and ends.
Notify = Callable[[Record], None]
#: Gives a slot's time in UTC. An application keeps the `time_text` of its newest table, because only a
#: table knows of leap seconds, and some findings end after the last table.
TimeText = Callable[[int], str]
