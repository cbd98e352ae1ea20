"""The manual's commands and examples run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_walk_from_files_to_shadow(data, tmp_path):
    for name in ("Session_data.xlsx", "load.csv", "pv.csv"):
        shutil.copy(data / "epfl-2023" / name, tmp_path)
    script = re.sub(r"(?m)^! (.*)$", r"\1 && exit 9 || test $? = 1", "".join(blocks("validating.md", "sh")))
    env = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "XDG_STATE_HOME": str(tmp_path)}
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("calmer passes all") == 1


def test_the_plugin_and_its_test(tmp_path):
    plugin, test = blocks("plugins.md", "python")[:2]
    (tmp_path / "shaver.py").write_text(plugin)
    (tmp_path / "test_shaver.py").write_text(test)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "1 passed" in done.stdout, done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
