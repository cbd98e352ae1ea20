import json
import os

import pytest

from tests.support.programs import chargetwin
from tests.support.sites import write_controller, write_series, write_site


def test_help_imports_no_numerical_library():
    done = chargetwin("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "replay" in done.stdout
    assert "pydantic" in imported
    assert imported.isdisjoint({"numpy", "scipy", "pandas", "pandapower", "pyarrow", "pyomo", "sklearn"})


def test_a_new_site_replays_and_its_run_is_not_overwritten_unasked(tmp_path):
    assert chargetwin("new-site", "mine", cwd=tmp_path).returncode == 0
    command = [
        "replay",
        "mine",
        "--control",
        "follower",
        "--days",
        1,
        "--set",
        "twin.step_s=60",
        "--out",
        "run",
    ]
    done = chargetwin(*command, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "mine with follower" in done.stdout
    assert "Synthetic history" in done.stdout
    assert "Energy to cars" in done.stdout
    before = (tmp_path / "run" / "summary.json").read_bytes()
    for again in (
        chargetwin(*command, "--seed", 1, cwd=tmp_path),
        chargetwin("new-site", "mine", cwd=tmp_path),
    ):
        assert again.returncode == 2
    assert (tmp_path / "run" / "summary.json").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["epfll"], "Did you mean epfl?"),
        ([".", "--control", "folower"], "Did you mean follower?"),
        ([".", "--history", "load=gone.csv"], "gone.csv cannot be read"),
        (
            [".", "--history", "load=load.csv", "--from", "2020-01-01"],
            "covers 2024-05-30 00:00 to 2024-06-05",
        ),
        ([".", "--from", "3 June"], "expected a date"),
        ([".", "--set", "twin.step_s"], "expected DOTTED.KEY=VALUE"),
    ],
)
def test_bad_input_exits_2_with_one_message(tmp_path, arguments, cause):
    write_site(tmp_path)
    write_series(tmp_path / "load.csv", 5)
    done = chargetwin("replay", *arguments, cwd=tmp_path)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert cause in done.stderr
    assert not (tmp_path / "runs").exists()


def test_a_replay_in_which_a_plugin_failed_exits_1_and_keeps_its_report(tmp_path):
    write_site(tmp_path, write_controller(tmp_path, "yield Target('bess', 1 / (context.now.hour - 5))"))
    done = chargetwin("replay", ".", "--control", "custom", "--out", "run", cwd=tmp_path)
    assert done.returncode == 1
    assert "custom failed at 2024-06-03 05:00:00 UTC: ZeroDivisionError" in done.stderr
    assert "ZeroDivisionError" in (tmp_path / "run" / "report.html").read_text()


def install(folder, name, source):
    (folder / f"{name}.py").write_text(source)
    (info := folder / f"{name}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[chargetwin]\n{name} = {name}\n")


def test_plugins_lists_a_third_partys_and_names_a_broken_package(tmp_path):
    install(tmp_path, "broken", "import nothing_of_this_name")
    install(
        tmp_path,
        "theirs",
        "from chargetwin import Controller, hookimpl\n"
        "class Idle(Controller):\n    'Does nothing.'\n    def step(self, context): pass\n"
        "@hookimpl\ndef chargetwin_plugins(): return {'idle': Idle}\n",
    )
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    records = json.loads(chargetwin("plugins", "--json", env={"PYTHONPATH": path}).stdout)
    by_name = {record["name"]: record for record in records}
    assert (by_name["idle"]["kind"], by_name["idle"]["package"]) == ("controller", "theirs")
    assert "smoothing_s" in by_name["battery-follower"]["settings"]
    assert [record["package"] for record in records if "error" in record] == ["broken"]
    assert "nothing_of_this_name" in chargetwin("plugins", env={"PYTHONPATH": path}).stdout
