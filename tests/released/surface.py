"""Lists what programs may rely on, one line for each promise.

`python -m tests.released.surface` prints today's list, in the form of `surface.txt`.
"""

import dataclasses
import enum
import inspect
import tempfile
import typing
from pathlib import Path

from typer.main import get_command

import c37118
import pdcd
import pdcd.cli
import pmud.cli
import pmud.plugin
from pdcd.monitoring import metrics as pdcd_metrics
from pdcd.protocols.registry import PROTOCOLS
from pdcd.protocols.registry import SettingsFile as PdcdSettings
from pmud import metrics as pmud_metrics
from pmud.clocks.settings import CLOCK_KINDS
from pmud.settings import Settings as PmudSettings
from pmud.source_kinds import SOURCE_KINDS
from synchrod.settings import Section
from tests.support import wire
from tests.support.broker import Cluster
from tests.support.networks import simulating
from tests.support.processes import Daemons, eventually

EVERY_APPLICATION = """
[events]
[modes]
[[pair]]
name = "tie"
between = ["{0}", "{1}"]
[[control]]
name = "damping"
between = ["{0}", "{1}"]
[[flow]]
name = "line"
voltage = "{0}"
far_voltage = "{1}"
x_ohm = 10
[archive]
path = "archive"
[[output]]
subject = "north"
"""


def commands():
    for app in (pmud.cli.app, pdcd.cli.app):
        program = get_command(app)
        yield from _options(program.name, program)
        for name, command in program.commands.items():
            yield f"command {program.name} {name}"
            yield from _options(f"{program.name} {name}", command)


def _options(line, command):
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    hints = typing.get_type_hints(inspect.unwrap(command.callback))
    for parameter in command.params:
        if parameter in arguments:
            names = [f"argument {arguments.index(parameter) + 1}"]
        else:
            names = [*parameter.opts, *parameter.secondary_opts]
        for name in names:
            yield f"command {line} {name}"
            yield from (f"command {line} {name} {choice}" for choice in _choices(hints.get(parameter.name)))


def _choices(annotation):
    if isinstance(annotation, enum.EnumMeta):
        yield from (member.value for member in annotation)
    for argument in typing.get_args(annotation):
        yield from _choices(argument)


def settings_keys():
    yield from _keys("setting pdcd ", PdcdSettings)
    for protocol in PROTOCOLS:
        yield from _keys("setting pdcd input.", protocol.input_settings)
        yield from _keys("setting pdcd output.", protocol.output_settings)
    yield from _keys("setting pmud ", PmudSettings)
    for table, kinds in (("source", SOURCE_KINDS), ("clock", CLOCK_KINDS)):
        for kind, model in kinds.items():
            yield from _keys(f"setting pmud {table}({kind}).", model)


def _keys(prefix, annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for name, field in annotation.model_fields.items():
            yield prefix + name
            if isinstance(field.default, str | int | float):
                yield f"{prefix}{name} is {field.default!r} by default"
            yield from _keys(f"{prefix}{name}.", field.annotation)
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"{prefix[:-1]} may be {choice!r}" for choice in typing.get_args(annotation))
    else:
        for argument in typing.get_args(annotation):
            yield from _keys(prefix, argument)


def metrics():
    for group in (*pmud_metrics.GROUPS, *pdcd_metrics.GROUPS):
        for metric in group.metrics:
            yield f"metric {metric.name} {metric.type} {{{','.join(group.labels)}}}"


def python_names():
    for module in (c37118, pdcd, pmud.plugin):
        for name in module.__all__:
            yield from _described(f"python {module.__name__}.{name}", getattr(module, name))


def _described(line, thing):
    yield line
    if isinstance(thing, type) and issubclass(thing, enum.Enum):
        yield from (f"{line}.{name} = {member.value}" for name, member in thing.__members__.items())
    elif isinstance(thing, type) and issubclass(thing, Section):
        yield from _keys(f"{line} key ", thing)
        yield from _members(line, thing)
    elif isinstance(thing, type):
        if not issubclass(thing, Exception):
            yield from _parameters(line, thing)
        yield from _members(line, thing)
    elif inspect.isfunction(thing):
        yield from _parameters(line, thing)


def _members(line, cls):
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for name, member in vars(cls).items():
        if name.startswith(("_", "model_")):
            continue
        if isinstance(member, int) and name not in fields:
            yield f"{line}.{name} = {member}"
        else:
            yield from _described(f"{line}.{name}", member)


def _parameters(line, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values(), 1):
        if parameter.name != "self":
            yield f"{line}({parameter.name})"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{line}({parameter.name}) is parameter {place}"
            if parameter.default is not parameter.empty:
                yield f"{line}({parameter.name}) is optional"


def status_keys(folder):
    """Run both daemons with every part switched on and a client connected, and list the keys of /status."""
    with (
        Cluster(folder) as cluster,
        simulating(folder, "case14") as settings,
        Daemons(folder) as daemons,
    ):
        cluster.start()
        concentrator = daemons.start("pdcd", settings + EVERY_APPLICATION.format(2, 6) + cluster.table)
        pmu = daemons.pmud()
        with wire.Consumer(pmu.port, 7) as one, wire.Consumer(concentrator.port, 100) as other:
            for consumer in (one, other):
                consumer.start()
                consumer.take(1)
            eventually(lambda: (concentrator.status()["analytics"].get("state") or {}).get("voltages"))
            return [
                *_paths("status pmud ", pmu.status()),
                *_paths("status pdcd ", concentrator.status()),
            ]


def _paths(prefix, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield prefix + key
            if key != "notices":  # which findings there are depends on the moment
                yield from _paths(f"{prefix}{key}.", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _paths(prefix, inner)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = {*commands(), *settings_keys(), *metrics(), *python_names(), *status_keys(Path(scratch))}
    print("\n".join(sorted(found)))
