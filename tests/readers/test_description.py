"""The two steps: what detection says, and that reading follows it."""

import dataclasses
import shlex

import pytest

from privann import PrivannError
from privann.cli import main
from privann.readers import read_described
from privann.readers.detect.describe import detect
from privann.readers.options import Options
from privann.readers.reading import read as follow
from privann.readers.sources.source import opened

GERMAN = "Käufe\nKunde;Artikel;Anzahl\n7;Käse;0,5\n7;Brot;2\n".encode("cp1252")


def info(capsys, *arguments):
    with pytest.raises(SystemExit, match="0"):
        main(["info", *map(str, arguments)])
    lines = capsys.readouterr().out.splitlines()
    return {label: text.strip() for label, text in (line.split("  ", 1) for line in lines)}


def test_info_shows_the_evidence_and_flags_that_leave_no_guess(saved, capsys):
    path = saved(GERMAN)
    facts = info(capsys, path, "--min-value", 1, "--separator", ";")
    assert facts["Encoding"] == "cp1252 (guessed: it is Western, and not UTF-8)"
    assert facts["Separator"] == "semicolon (given)"
    assert facts["User column"] == '"Kunde" (guessed: its name says so)'
    assert facts["Flags"] == (
        "--encoding cp1252 --separator ';' --skip-lines 1 --header --layout pairs --user-column "
        "Kunde --item-column Artikel --value-column Anzahl --item-separator none --decimal , "
        "--min-value 1.0"
    )
    pinned = info(capsys, path, *shlex.split(facts["Flags"]))
    assert "guessed" not in str(pinned)
    assert all(pinned[label] == facts[label] for label in ("Flags", "Users", "Set sizes"))
    assert "Käse" not in str(facts)


def test_reading_follows_a_description_whatever_the_file_looks_like(saved, same):
    with opened([saved("user,item\nann,tea\nann,jam\n")], None) as source:
        description = detect(source, Options())
        swapped = dataclasses.replace(description, user_column=1, item_column=0, header=())
        same(follow(source, swapped).sets, {"item": ["user"], "tea": ["ann"], "jam": ["ann"]})
        same(follow(source, description).sets, {"ann": ["tea", "jam"]})
    with pytest.raises(dataclasses.FrozenInstanceError):
        description.layout = "lines"


def test_a_decimal_mark_below_the_sample_is_found_and_pinned(saved, same):
    start = "user;item;plays\n" + "u;a;1\n" * 1000 + "u;b;1.500\n"
    reading = read_described(saved(start + "u;c;0,5\n"), Options(min_value=2))
    same(reading.sets, {"u": ["b"]})
    assert reading.description.keywords()["decimal"] == ","
    with pytest.raises(PrivannError, match=r"line 1002: .*--decimal"):
        read_described(saved(start), Options(min_value=2))
