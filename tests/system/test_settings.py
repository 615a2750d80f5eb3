from pathlib import Path

import pytest

from pdcd.protocols.registry import SettingsFile as PdcdSettings
from pmud.settings import Settings as PmudSettings
from synchrod.errors import UsageError
from synchrod.settings import load_settings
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
