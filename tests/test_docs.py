"""The manual's Python runs as printed, its commands have real options, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote

import pytest
from hydra import compose, initialize_config_dir

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^[ ]*```(?P<language>[^\n`]*)\n(?P<code>.*?)^[ ]*```[ ]*$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"""\]\(([^)\s]+)[^)]*\)|(?:src|href)="([^"]+)"|^\[[^\]]+\]: +(\S+)""", re.MULTILINE)


def script(page):
    """The page's Python blocks as one program, each line at its number in the page."""
    text, program = page.read_text(encoding="utf-8"), ""
    for block in FENCE.finditer(text):
        if block["language"].strip() in ("python", "py"):
            program += "\n" * (text.count("\n", 0, block.start("code")) - program.count("\n"))
            program += textwrap.dedent(block["code"])
    return program


def run(page, folder):
    """Run the page in a new interpreter, in an empty folder, with no data sets and no downloads."""
    program, place = folder / f"{page.stem}_page.py", folder / "empty"
    program.write_text(script(page), encoding="utf-8")
    place.mkdir()
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "MEMIP_DATA_DIR": str(folder / "data"),
        "MEMIP_OFFLINE": "1",
        "MPLBACKEND": "Agg",
    }
    command = [sys.executable, program]
    return subprocess.run(command, cwd=place, env=environment, capture_output=True, text=True, timeout=600)


def commands(page):
    """The options of each `train.py` in the page's shell blocks."""
    blocks = [block["code"] for block in FENCE.finditer(page.read_text(encoding="utf-8")) if block["language"] == "sh"]
    lines = [shlex.split(line, comments=True) for line in "".join(blocks).replace("\\\n", " ").splitlines()]
    return [words[words.index("train.py") + 1 :] for words in lines if "train.py" in words]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The names that GitHub gives to the headings."""
    names = []
    for heading in re.findall(r"^#+ +(.*?) *$", prose(page), re.MULTILINE):
        name = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        names.append(next(x for x in (name, *(f"{name}-{n}" for n in range(1, len(names) + 1))) if x not in names))
    return names


def broken_links(page):
    broken = []
    for link in map("".join, LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page)))):
        if re.match(r"[a-z]+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=lambda page: page.name)
def test_the_python_of_a_page_runs(page, tmp_path):
    finished = run(page, tmp_path)
    assert finished.returncode == 0, finished.stderr[-3000:]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_the_commands_of_a_page_have_real_options(page):
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        for options in commands(page):
            compose("config", options)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_a_faulty_page_is_caught_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `title`\n```python\nx = 0\n```\n```sh\nmake\n```\n\n  ```python\n  1 / x\n  ```\n"
        "[fine](page.md#a-title) [`gone`](gone.md) [moved](#old) ![picture](a.png) [web](https://example.org)\n"
    )
    assert re.search(r"line 10,.*ZeroDivisionError", run(page, tmp_path).stderr, re.DOTALL)
    assert broken_links(page) == ["gone.md", "#old", "a.png"]
