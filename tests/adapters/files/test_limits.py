"""Each file is refused by a process that may not use the memory it would take."""

import gzip
import io
import subprocess
import sys
import zipfile

import openpyxl
import pytest

CAPPED = """
import resource, sys
from chargetwin import InputError
from chargetwin_adapters import inspect_file
for file in sys.argv[1:]:
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 200 * 2**20, -1))
    try:
        inspect_file(file, "power")
    except InputError as error:
        print(error)
"""


def zipped(name, content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return packed.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_files_past_the_limits_are_refused_under_a_memory_cap(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(5 * 10**9)
    with (
        zipfile.ZipFile(tmp_path / "dense.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("a.csv", "w") as file,
    ):
        for _ in range(300):
            file.write(b"0" * 10**6)
    (tmp_path / "dense.gz").write_bytes(gzip.compress(b"0" * 10**7) * 300)
    (tmp_path / "nested.zip").write_bytes(zipped("a.zip", zipped("b.zip", zipped("c.csv", "time,kW"))))
    (tmp_path / "deep.json").write_text("[" * 100_000 + "]" * 100_000)
    (tmp_path / "entities.xml").write_text('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    causes = {
        "large.csv": "over 1,000 MB unpacked",
        "dense.zip": "over 100 times its size",
        "dense.gz": "over 100 times its size",
        "nested.zip": "nested more than 2 deep",
        "deep.json": "nested more than 20 deep",
        "entities.xml": "XML with a document type",
        "far.xlsx": "over 20,000,000 cells",
    }
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *causes], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for line, cause in zip(done.stdout.splitlines(), causes.values(), strict=True):
        assert cause in line
