import json

import pytest

import movielens_fractal as mf
from movielens_fractal import config
from tests import support
from tests.support import command


def test_info_as_json(tiny, tiny_csv, capsys):
    assert command("info", "3x4", "--source", tiny_csv, *support.TINY_FLAGS, "--json") == 0
    found = json.loads(capsys.readouterr().out)
    assert mf.Config(**found["config"]) == tiny.config
    assert (found["num_users"], found["num_items"]) == support.dense(tiny).shape
    assert found["num_interactions"] == {x: support.dense(tiny, x).sum() for x in support.SPLITS}


def test_info_says_how_the_source_was_read(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("sku;uid;date;note\nx;1;5;\nx;1;6;\ny;1;7;\ny;2;7;\n")
    assert command("info", "1x1", "--source", tmp_path / "a.csv") == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert set(lines) >= {
        "rows read 4",
        "user from uid",
        "item from sku",
        "dropped 1 repeats of a user and item",
        "dropped 1 users with fewer than two distinct timestamps",
        "note columns not used: note",
    }


def test_every_config_field_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        command("build", "--help")
    text = capsys.readouterr().out
    assert [name for name in config.FIELDS if f"--{name.replace('_', '-')}" not in text] == []


def test_a_build_is_reused_unless_the_flags_ask_for_another(tmp_path, capsys):
    words = ("build", "demo", "--data-dir", tmp_path)
    assert command(*words, "--max-examples-per-split", "9") == 0
    assert command(*words) == 2
    assert "user count is 9, not 4000; pass --overwrite" in capsys.readouterr().err
    assert command(*words, "--overwrite") == command(*words) == 0
    assert "Already built" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["info", "dmeo"], "Did you mean 'demo'?"),
        (["info", "0x4"], "rows must be at least 1, got 0"),
        (["info", "--source", "nowhere.csv"], "is neither a file nor one of"),
        (["build", "demo", "--num-shards", "0"], "num_shards must be at least 1"),
        (["verify", "nowhere"], "holds no finished build or export"),
        (["report", "demo", "--out", "page.pdf"], "must name an .html file"),
    ],
)
def test_bad_input_exits_2_with_a_short_message(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    assert command(*words, "--data-dir", tmp_path) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_an_unexpected_failure_has_a_status_of_its_own(monkeypatch, capsys):
    monkeypatch.setattr("movielens_fractal.cli.commands.verify", lambda arguments: {}["key"])
    assert command("verify", "demo") == 70
    assert "KeyError" in capsys.readouterr().err


def test_verify_takes_the_name_that_build_prints(tmp_path, capsys):
    assert command("build", "demo_long_tail", "--num-users=1k", "--data-dir", tmp_path) == 0
    name = capsys.readouterr().out.split("'")[1]
    for spelt in (name, name.partition("/")[2], tmp_path / name):
        assert command("verify", spelt, "--data-dir", tmp_path) == 0
