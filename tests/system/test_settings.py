import asyncio
import os
import signal
from pathlib import Path

import pytest

from pdcd.protocols.registry import SettingsFile as PdcdSettings
from pmud.settings import Settings as PmudSettings
from synchrod.errors import UsageError
from synchrod.reloading import Reloader
from synchrod.settings import load_settings
from tests.support import wire
from tests.support.processes import command

CONFIG = Path(__file__).parents[2] / "config"
INPUT = '[[input]]\nurl = "tcp://127.0.0.1:4712"\nid = 7\n'


@pytest.mark.parametrize("path", sorted(CONFIG.glob("*.toml")), ids=lambda path: path.name)
def test_the_shipped_files_are_valid(path, tmp_path):
    (tmp_path / "mains.wav").touch()
    (tmp_path / path.name).write_text(path.read_text())
    result = command(path.name[:4], "check", "-c", tmp_path / path.name)
    assert (result.returncode, result.stderr) == (0, "")
    assert "output: tcp://127.0.0.1:47" in result.stdout


@pytest.mark.parametrize(
    ("model", "text", "message"),
    [
        (PmudSettings, "[pmu]\nrat = 5", '[pmu] rat: unknown key; the nearest valid one is "rate"'),
        (PmudSettings, "[sorce]", '[sorce]: unknown key; the nearest valid one is "source"'),
        (
            PmudSettings,
            "[source]\nfreq = 5",
            '[source] freq: unknown key; the nearest valid one is "frequency"',
        ),
        (PmudSettings, "[[source.step]]\nangel = 5", "[source] step no. 1 angel: unknown key"),
        (PmudSettings, '[source]\nkind = "adc"', "choose from simulator, file"),
        (PmudSettings, '[source]\npath = "gone.wav"', "[source] path: there is no file"),
        (PmudSettings, "[source]\nsample_rate = 100", "8 per cycle"),
        (PmudSettings, "[source]\nrms = nan", "[source] rms: should be a finite number"),
        (PmudSettings, "[pmu]\nid = 65535", "[pmu] id: should be less than or equal to 65534, not 65535"),
        (PmudSettings, "[pmu]\nid = true", "[pmu] id: true makes no sense"),
        (PmudSettings, '[output]\nurl = "1"', "write [[output]] with double brackets"),
        (PmudSettings, '[[channel]]\ninput = "VX"', 'no channel "VX"'),
        (PmudSettings, "[[output]]\n[http]\nlisten = 4712", "two listeners are set to 127.0.0.1:4712"),
        (PmudSettings, "[pmu]\nid = 7\nid = 8", "not valid TOML"),
        (PmudSettings, "[pmu]\nstation = “A”", "line 2 has curly quotes"),
        (PmudSettings, f'[source]\npath = "{"a" * 300}"', "File name too long"),
        (PmudSettings, "\n", "the file is empty"),
        (PdcdSettings, "[pdc]", "there is no [[input]]"),
        (PdcdSettings, INPUT + "[[input]]\nid = 8", "[[input]] no. 2, url: is missing"),
        (PdcdSettings, INPUT * 2, "listed twice"),
        (PdcdSettings, INPUT + "[[output]]\nurl = 4712", "both an input and an output"),
        (PdcdSettings, INPUT + '[fill]\nmethod = "guess"', "[fill] method: should be 'none', 'hold'"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_cause(tmp_path, model, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(UsageError) as error:
        load_settings(tmp_path / "s.toml", model)
    assert str(error.value).startswith(str(tmp_path / "s.toml"))
    assert message in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_as_windows_saves_it(tmp_path, encoding):
    text = (CONFIG / "pmud.toml").read_text().replace('"p"', '"P"') + "# 30° ahead\n"
    (tmp_path / "s.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_settings(tmp_path / "s.toml", PmudSettings) == load_settings(
        CONFIG / "pmud.toml", PmudSettings
    )


def test_a_code_page_in_a_value_is_not_guessed(tmp_path):
    (tmp_path / "s.toml").write_bytes('[pmu]\nstation = "#1 Süd"'.encode("cp1252"))
    with pytest.raises(UsageError, match="line 2 is not UTF-8"):
        load_settings(tmp_path / "s.toml", PmudSettings)


@pytest.mark.parametrize("program", ["pmud", "pdcd"])
@pytest.mark.parametrize("action", ["run", "check"])
def test_wrong_settings_end_with_status_2_and_one_line(tmp_path, program, action):
    (tmp_path / "s.toml").write_text('"bad\\nkey" = 1')
    result = command(program, action, "-c", tmp_path / "s.toml")
    assert (result.returncode, result.stderr.count("\n"), result.stdout) == (2, 1, "")


ABSURD = {
    "arrays": ("a = " + "[" * 2000 + "]" * 2000, "line 1 is nested more than 16 deep"),
    "open arrays": ("a = " + "[\n" * 2000, "line 17 is nested"),
    "inline tables": ("a = " + "{a = " * 2000 + "1" + "}" * 2000, "is nested"),
    "dotted key": ("a." * 500_000 + "a = 1", "is nested"),
    "quoted dotted key": ('"a" . ' * 2000 + "a = 1", "is nested"),
    "dotted table": ("[" + "a." * 2000 + "a]", "is nested"),
    "behind quotes": ("a = ['''a'''', \"\\\\\", " + "[" * 2000, "is nested"),
    "digits": ("[http]\nlisten = " + "9" * 5000, "line 2 has a key or value of more than 4096"),
    "hexadecimal": ("[http]\nlisten = 0x" + "f" * 4000, "[http] listen: the number is too large"),
    "long key": ("k" * 1_000_000 + " = 1", "more than 4096 characters"),
    "open text": ('a = "' + '\\"' * 500_000, "more than 4096 characters"),
    "long list": ("[http]\nallow = [" + "1," * 60_000 + "]", "[http] allow: may have at most 50000"),
    "many values": ("a = [" + "1," * 1_000_000 + "]", "keys and values that a file may have"),
    "many faults": ("[[output]]\nx = 1\n" * 10_000, "[[output]]"),
    "token in a pipe": ('[http]\ntoken_file = "pipe"', "[http] token_file: pipe is a pipe or a device"),
    "endless ca": ('[[output]]\ntls = { ca = "/dev/zero" }', "[[output]] no. 1, tls ca: /dev/zero is a"),
    "network in a pipe": ('[state]\nnetwork = "./pipe"', "is a pipe or a device"),
}


@pytest.mark.parametrize("model", [PmudSettings, PdcdSettings])
@pytest.mark.parametrize("kind", ABSURD)
def test_absurd_settings_get_a_short_refusal(tmp_path, model, kind):
    text, message = ABSURD[kind]
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(UsageError) as error:
        load_settings(tmp_path / "s.toml", model)
    assert message in str(error.value)
    assert len(str(error.value)) < 600


def test_brackets_and_dots_in_texts_and_comments_are_no_nesting(tmp_path):
    station = "[{." * 20
    (tmp_path / "s.toml").write_text(f"# it's {station}\n[pmu]\nstation = '{station}' # {station}")
    assert load_settings(tmp_path / "s.toml", PmudSettings).pmu.station == station


def test_the_file_may_be_a_pipe_that_ends_but_no_device(tmp_path, monkeypatch):
    monkeypatch.setattr("synchrod.settings_limits._PIPE_PATIENCE", 0.1)
    reading, writing = os.pipe()
    os.write(writing, b"[pmu]\nid = 9")
    os.close(writing)
    assert load_settings(Path(f"/dev/fd/{reading}"), PmudSettings).pmu.id == 9
    os.close(reading)
    os.mkfifo(tmp_path / "pipe")
    for path, message in ((tmp_path / "pipe", "a pipe that has not ended"), (Path("/dev/zero"), "a device")):
        with pytest.raises(UsageError, match=message):
            load_settings(path, PmudSettings)


@pytest.mark.parametrize("program", ["pmud", "pdcd"])
def test_a_daemon_outlives_absurd_settings(daemons, program):
    daemon = daemons.pmud() if program == "pmud" else daemons.pdcd({7: wire.free_port()})
    deep = ABSURD["arrays"][0]
    status = daemon.reload("[http]", f"{deep}\n[http]")
    assert (status["reloads_failed"], "is nested" in " ".join(status["problems"])) == (1, True)
    assert daemon.reload(deep, "")["reloads"] == 1


def test_an_unexpected_fault_in_a_reload_brings_the_old_settings_back(tmp_path):
    path, applied = tmp_path / "s.toml", []

    async def apply(settings):
        applied.append(settings.pmu.id)
        if settings.pmu.id == 3:
            raise KeyError("halfway")

    async def run():
        reloader = Reloader(path, PmudSettings, apply, running=PmudSettings())
        reloader.listen()
        task = asyncio.create_task(reloader.run())
        for attempt, id in enumerate([3, 2, 3], 1):
            path.write_text(f"[pmu]\nid = {id}")
            signal.raise_signal(signal.SIGHUP)
            while sum(reloader.status().values()) < attempt and not task.done():
                await asyncio.sleep(0.01)
        task.cancel()
        return reloader

    reloader = asyncio.run(run())
    assert (applied, reloader.status()) == ([3, 1, 2, 3, 2], {"reloads": 1, "reloads_failed": 2})
    assert "KeyError: 'halfway'" in reloader.problem
