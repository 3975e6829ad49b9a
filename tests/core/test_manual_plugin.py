"""The manual's plug-in, cut from its page and installed as a package, syncs between daemons."""

import os
import subprocess
import sys
import tomllib
import zipfile

import pytest

from tests.core.test_manual_embedded import code_blocks
from tests.daemons import RpcError, wait_for

MODULE, APP, CHECK = code_blocks("custom-crdts.md", "python")
[PYPROJECT] = code_blocks("custom-crdts.md", "toml")


def pack_wheel(folder):
    """What a build back end makes of the two files. Fetching one would need the network."""
    project = tomllib.loads(PYPROJECT)["project"]
    stem = f"{project['name'].replace('-', '_')}-{project['version']}"
    details = {
        "METADATA": "Metadata-Version: 2.1\nName: {name}\nVersion: {version}".format(**project),
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any",
        "RECORD": "",
        "entry_points.txt": "\n".join(
            f"[{group}]\n{name} = {target}"
            for group, points in project["entry-points"].items()
            for name, target in points.items()
        ),
    }
    with zipfile.ZipFile(folder / f"{stem}-py3-none-any.whl", "w") as wheel:
        wheel.writestr("plait_peak.py", MODULE)
        for name, text in details.items():
            wheel.writestr(f"{stem}.dist-info/{name}", text)
    return wheel.filename


@pytest.fixture(scope="module")
def with_plugin(tmp_path_factory):
    """The environment of a process that has the package."""
    wheel, target = pack_wheel(tmp_path_factory.mktemp("wheel")), tmp_path_factory.mktemp("site")
    offline = "--no-index", "--no-deps", "--disable-pip-version-check"
    pip = sys.executable, "-m", "pip", "install", "--quiet"
    subprocess.run([*pip, *offline, "--target", target, wheel], check=True)
    return os.environ | {"PYTHONPATH": str(target)}


def test_the_check_and_the_embedded_example_run(with_plugin):
    subprocess.run([sys.executable, "-c", CHECK], env=with_plugin, check=True)


def test_it_syncs_through_a_device_that_lacks_it(start, with_plugin):
    def report(daemon, key, number):
        op = {"op": "report", "store": "scores", "type": "peak", "key": key, "value": number}
        daemon.call("commit", db="games", ops=[op])

    def scores(daemon):
        items = daemon.call("scan", db="games", store="scores")["items"]
        return {item["key"]: item["value"] for item in items}

    hub = start("hub")
    laptop, phone = start("laptop", env=with_plugin), start("phone", env=with_plugin)
    hub.call("db.create", name="games")
    hub.admit(laptop, "games")
    hub.admit(phone, "games")
    phone.call("sync.pause")
    report(phone, "ada", 100)
    report(phone, "bob", 70)
    app_environment = with_plugin | {"PLAIT_HOME": str(laptop.home)}
    subprocess.run([sys.executable, "-c", APP], env=app_environment, check=True)
    wait_for(lambda: hub.tips("games") == laptop.tips("games"))
    laptop.stop()

    phone.call("sync.resume")
    wait_for(lambda: len(hub.tips("games")) == 2 and hub.tips("games") == phone.tips("games"))
    assert scores(phone) == {"ada": 120, "bob": 70}
    for use in scores, lambda daemon: report(daemon, "ada", 1):
        with pytest.raises(RpcError, match="install its plug-in"):
            use(hub)

    hub.stop()
    assert scores(hub.start(env=with_plugin)) == {"ada": 120, "bob": 70}


def test_a_plugin_that_does_not_load_spares_the_others(with_plugin, tmp_path):
    details = tmp_path / "broken-1.dist-info"
    details.mkdir()
    (details / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (details / "entry_points.txt").write_text("[plait.crdts]\nbroken = no_such_module:Type\n")
    path = f"{tmp_path}{os.pathsep}{with_plugin['PYTHONPATH']}"
    unregistered = CHECK.replace("register_crdt(Peak())\n", "")
    assert unregistered != CHECK
    done = subprocess.run(
        [sys.executable, "-c", unregistered],
        env=with_plugin | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "the plug-in 'broken' does not load" in done.stderr
