"""The compose file's services as plain processes, under a real Prometheus."""

import json
import re
import shutil
import subprocess
import sys
import urllib.parse
from contextlib import ExitStack, suppress
from pathlib import Path

import yaml

from tests.support import wire
from tests.support.processes import DIRECT, Daemon, eventually

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_the_compose_file_fits_its_schema_and_publishes_on_loopback_only():
    line = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    done = subprocess.run([*line, ROOT / "docker-compose.yml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert {port.split(":")[0] for own in SERVICES.values() for port in own.get("ports", ())} == {"127.0.0.1"}
    mounted = [volume.split(":")[0] for own in SERVICES.values() for volume in own["volumes"]]
    assert [path for path in mounted if path.startswith(".") and not (ROOT / path).exists()] == []


def test_each_alert_fires_on_its_fault_and_says_what_to_do(needs):
    needs("promtool")
    folder = ROOT / "deploy" / "prometheus"
    for arguments in (["check", "config", "prometheus.yml"], ["test", "rules", "alerts-test.yml"]):
        done = subprocess.run(["promtool", *arguments], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    rules = yaml.safe_load((folder / "alerts.yml").read_text())["groups"][0]["rules"]
    tested = re.findall(r'alertname="(\w+)"', (folder / "alerts-test.yml").read_text())
    assert [rule["alert"] for rule in rules if rule["annotations"]["action"]] == tested


def moved_to_loopback(folder):
    """Each service's name and port becomes a free port here, so a wrong pair reaches nothing."""
    shutil.copytree(ROOT / "deploy", folder)
    addresses = {}
    for name in ("north", "south", "pdcd"):
        path = folder / "compose" / Path(SERVICES[name]["command"][-1]).name
        text = path.read_text().replace("/var/lib/synchrod", str(folder))
        health = SERVICES[name].get("environment", {}).get("HEALTH_URL", ":9420/")
        assert re.search(r'listen = ".*(:\d+)"', text)[1] + "/" in health
        for port in re.findall(r"0\.0\.0\.0:(\d+)", text):
            addresses[f"{name}:{port}"] = f"127.0.0.1:{wire.free_port()}"
            text = text.replace(f"0.0.0.0:{port}", addresses[f"{name}:{port}"])
        path.write_text(text)
    for path in (folder / "compose" / "pdcd.toml", folder / "prometheus" / "prometheus.yml"):
        text = re.sub(r"\b(north|south|pdcd):\d+", lambda found: addresses[found[0]], path.read_text())
        path.write_text(text.replace("interval: 5s", "interval: 1s"))


def test_prometheus_scrapes_the_services_and_answers_every_query(needs, tmp_path):
    needs("prometheus")
    moved_to_loopback(folder := tmp_path / "deploy")
    address = f"127.0.0.1:{wire.free_port()}"
    with (folder / "compose" / "pdcd.toml").open("a") as settings:  # some series stand only during a fault
        settings.write(
            f'[analytics]\nwebhook = "http://{address}/nothing"\n'
            '[[limit]]\nname = "low"\nsignal = "1.freq"\nbelow = 55\n'
            '[[correction]]\nchannel = "2.IC"\nangle_deg = 180\n'
        )

    def query(expression):
        with suppress(OSError):
            asked = urllib.parse.urlencode({"query": expression.replace("$__rate_interval", "1m")})
            with DIRECT.open(f"http://{address}/api/v1/query?{asked}") as response:
                return [series["value"][1] for series in json.load(response)["data"]["result"]]

    with ExitStack() as stack:
        for name in ("north", "south", "pdcd"):
            program, *_, settings = SERVICES[name]["command"]
            stack.callback(Daemon(program, folder / "compose" / Path(settings).name).stop)
        line = [
            "prometheus",
            f"--config.file={folder}/prometheus/prometheus.yml",
            f"--web.listen-address={address}",
        ]
        server = stack.enter_context(
            subprocess.Popen([*line, f"--storage.tsdb.path={tmp_path}/data"], stderr=subprocess.DEVNULL)
        )
        stack.callback(server.terminate)
        for expression, wanted in (
            ("sum(up)", "3"),
            ("sum(pdcd_input_connected)", "2"),
            ("pdcd_state_buses_unobservable", "0"),
        ):
            eventually(lambda e=expression, w=wanted: query(e) == [w], expression)
        panels = json.loads((folder / "grafana" / "synchrod.json").read_text())["panels"]
        queries = [target["expr"] for panel in panels for target in panel["targets"]]
        rules = re.findall(r"expr: (.*)", (folder / "prometheus" / "alerts.yml").read_text())
        assert len(queries) > 20
        for expression in [*queries, *re.findall(r"p[md][uc]d_\w+", " ".join(rules))]:
            eventually(lambda e=expression: query(e), expression)
