import numpy as np
import pytest
import soundfile

from tests.support.processes import command

THREE_PHASES = "".join(
    f'[[channel]]\ninput = {n + 1}\nname = "V{p}"\nphase = "{p}"\n' for n, p in enumerate("ABC")
)


def probe(tmp_path, settings, seconds=1):
    (tmp_path / "s.toml").write_text(settings)
    return command("pmud", "probe", "-c", tmp_path / "s.toml", "--seconds", seconds)


def test_a_healthy_installation(tmp_path):
    result = probe(
        tmp_path, '[source]\npps = true\nclock_ppm = 40\n[clock]\nkind = "simulated"\npps_channel = "PPS"', 5
    )
    assert result.returncode == 0, result.stdout
    for expected in (
        "+40.0 ppm",
        "clock: locked",
        "50.0000 Hz",
        "V: phase order ABC",
        "-120.0°",
        "Nothing looks wrong",
    ):
        assert expected in result.stdout


@pytest.mark.parametrize(
    ("sizes", "degrees", "frequency", "finding"),
    [
        ([0.5] * 3, [0, 120, -120], 50, "the phase order is reversed"),
        ([0.5] * 3, [0, 60, 120], 50, "VB: its polarity is opposite"),
        ([0.5] * 3, [0, 0, 120], 50, "are not 120° apart"),
        ([0.5, 0.5, 0], [0, -120, 120], 50, "VC: there is no signal"),
        ([0.5, 1.2, 0.5], [0, -120, 120], 50, "VB: it is clipped"),
        ([0.5, 0.4, 0.5], [0, -120, 120], 50, "check the ratios"),
        ([0.5] * 3, [0, -120, 120], 60, "far from 50 Hz"),
    ],
)
def test_wiring_faults_are_named(tmp_path, sizes, degrees, frequency, finding):
    angles = 2 * np.pi * frequency * np.arange(24_000)[:, np.newaxis] / 4800 + np.radians(degrees)
    soundfile.write(tmp_path / "a.wav", np.clip(sizes * np.cos(angles), -1, 1), 4800)
    result = probe(tmp_path, f'[source]\npath = "a.wav"\n[clock]\nkind = "simulated"\n{THREE_PHASES}')
    assert (result.returncode, finding in result.stdout) == (1, True), result.stdout + result.stderr


def test_a_missing_device(tmp_path):
    result = probe(tmp_path, '[source]\nkind = "iio"\ndevice = "ad7606"\nsample_rate = 4000\nsysfs = "."')
    assert (result.returncode, 'there is no IIO device "ad7606"' in result.stdout) == (1, True)
