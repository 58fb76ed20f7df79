"""`verify` for somebody who has the files, and not their source."""

import json
import shutil
import zlib

import pytest

from tests import support
from tests.support import command


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sent")
    support.ratings().to_csv(source := folder / "private.csv", index=False)
    flags = "2x", "--source", source, "--with-timestamps", "--data-dir", folder / "data"
    assert command("export", *flags, "--format=parquet", "--by-day", "--out", folder / "days") == 0
    assert command("export", *flags, "--format=dlrm_v4", "--out", folder / "dlrm") == 0
    source.unlink()
    return folder


def verified(folder, capsys, *flags):
    status = command("verify", folder, "--data-dir", folder.with_name("empty"), *flags)
    return status, "".join(capsys.readouterr())


@pytest.mark.parametrize("name", ["days", "dlrm"])
def test_the_manifest_has_every_files_size_and_checksum(sent, capsys, name):
    files = support.files(sent / name)
    stated = json.loads(files.pop("manifest.json"))["files"]
    assert {file: (x["bytes"], int(x["crc32"], 16)) for file, x in stated.items()} == {
        file: (len(content), zlib.crc32(content)) for file, content in files.items()
    }
    status, printed = verified(sent / name, capsys)
    assert status == 0
    assert "Only sizes and checksums are checked" in printed
    assert "agree with the recipe" not in printed


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (lambda x: x.write_bytes(x.read_bytes()[:-1] + b"?"), "has the wrong checksum"),
        (lambda x: x.write_bytes(b"PAR1"), "has 4 bytes"),
        (lambda x: x.unlink(), "is missing"),
        (lambda x: shutil.copy(x, x.with_name("part-00000 (1).parquet")), "is no part of it"),
    ],
)
def test_damage_is_found_with_no_source(sent, tmp_path, capsys, damage, fault):
    folder = shutil.copytree(sent / "days", tmp_path / "got")
    damage(file := min(folder.glob("train/*/*")))
    status, printed = verified(folder, capsys)
    assert status == 1
    assert printed.count(str(file.parent)) == 1
    assert fault in printed


def test_it_never_falls_back_from_a_named_source_or_an_old_manifest(sent, tmp_path, capsys):
    folder = shutil.copytree(sent / "days", tmp_path / "got")
    assert verified(folder, capsys, "--source", "misspelt.csv")[0] == 2
    manifest = json.loads((folder / "manifest.json").read_text())
    for stated in manifest["files"].values():
        del stated["crc32"]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    assert verified(folder, capsys)[0] == 2
