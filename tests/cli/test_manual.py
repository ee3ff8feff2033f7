"""The examples of the README and the manual run as they are printed."""

import re
import runpy
from pathlib import Path

import pytest

from privann.evaluation import listeners

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert names["found"][0].ids[0] in ("bob", "dee")
    assert "ε = " in capsys.readouterr().out


@pytest.mark.parametrize("page", ["README.md", "docs/commands.md"])
def test_command_examples(page, run):
    artists = listeners(120, 25).item_keys.reshape(120, 25)
    rows = [f"{u},{item},{n}" for u, items in enumerate(artists) for n, item in enumerate(items)]
    Path("plays.csv").write_text("\n".join(["user,item,plays", *rows]))
    lines = re.findall(r"^privann (.*)", "".join(blocks(page, "sh")), re.MULTILINE)
    assert len(lines) >= 4
    for line in lines:
        assert run(line.split("#")[0]).out


def test_the_tutorial(run):
    Path("made.py").write_text(blocks("docs/tutorial.md", "python")[0])
    runpy.run_path("made.py")
    for line in re.findall(r"^privann (.*)", "".join(blocks("docs/tutorial.md", "sh")), re.M):
        assert run(line.split("#")[0]).out
    assert Path("trade.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_of_shortlists():
    names = {}
    exec(blocks("docs/shortlists.md", "python")[0], names)
    assert abs(names["found"].ids[0] - 7) <= 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
