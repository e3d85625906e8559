"""Replaying a `console` or `pycon` block of the manual, as a reader who follows its page would.

The blocks before it give the files that it reads:

- A `yaml` block is `config.yaml`, or the file that a comment on its first line names. Other pages
  may use a named one.
- A `diff` block adds lines to the end of the last config.
- A `json` or `tsv` block is `sample`.
"""

import io
import logging
import os
import re
import shlex
import subprocess
import textwrap
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

from monitor.cli import main
from testbed.tools import public_data
from tests.support.manual import PAGES, blocks

PROMPTS = {"console": "$ ", "pycon": ">>> "}
SAMPLES = ("json", "tsv")
_PUBLIC_DATA = ("cookie_cats.csv", "kuairand.csv.gz", "kdd2012_sample.tsv")
_COLUMNS, _LONGEST_LINE = 100, 120


def lay_out(folder, block, earlier):
    """Writes the files for `block`. Skips the test if it reads public data that is absent."""
    for name in _PUBLIC_DATA:
        if name in block.text:
            (folder / name).symlink_to(public_data(name).resolve())
    for text in (text for page in PAGES for text in blocks(page, "yaml")):
        if name := _name_of(text):
            (folder / name).write_text(text)
    for language, text, _ in earlier:
        if language == "yaml":
            config = folder / (_name_of(text) or "config.yaml")
            config.write_text(text)
        elif language == "diff":
            config.write_text(_extended(config.read_text(), text))
        elif language in SAMPLES:
            (folder / "sample").write_text(text)


def _name_of(config):
    return (found := re.match(r"# ([\w-]+\.yaml)\n", config)) and found[1]


def _extended(config, diff):
    kept, added = ("".join(re.findall(rf"(?m)^{sign}(.*\n)", diff)) for sign in (" ", r"\+"))
    assert config.endswith(kept), "a diff must begin with the config's last lines"
    assert (kept + added).count("\n") == diff.count("\n"), "a diff may only add lines"
    return config + added


def commands(block):
    prompt = PROMPTS[block.language]
    return [line[len(prompt) :] for line in block.text.splitlines() if line.startswith(prompt)]


def replayed(folder, block):
    """The block's commands, each followed by what it really prints."""
    transcript, names = "", {}
    for command in commands(block):
        with _terminal(folder) as screen:
            if block.language == "pycon":
                exec(compile(command, "<stdin>", "single"), names)
            else:
                _run(command)
        transcript += f"{PROMPTS[block.language]}{command}\n{_shown(screen)}"
    return transcript


def _run(command):
    """abmonitor runs in this process, which saves its start-up; a shell does the rest."""
    piped = _screen()
    if found := re.fullmatch(r"abmonitor (.*?)( [|>] .*)?", command):
        words = [name for word in shlex.split(found[1]) for name in _expanded(word)]
        if not found[2]:
            assert main(words) == 0, command
            return
        with redirect_stdout(piped):
            assert main(words) == 0, command
        command = f"cat{found[2]}"
    given = piped.buffer.getvalue()
    done = subprocess.run(command, shell=True, input=given, capture_output=True, check=True)
    print((done.stderr + done.stdout).decode(), end="")


def _expanded(word):
    return sorted(map(str, Path().glob(word))) or [word]


def _screen():
    return io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)


@contextmanager
def _terminal(folder):
    screen, logger = _screen(), logging.getLogger("monitor")
    level = logger.level
    plain = {"COLUMNS": str(_COLUMNS), "FORCE_COLOR": "", "TTY_COMPATIBLE": "0"}
    try:
        with (
            chdir(folder),
            patch.dict(os.environ, plain),
            redirect_stdout(screen),
            redirect_stderr(screen),
        ):
            yield screen
    finally:
        logger.setLevel(level)  # some commands raise it for good


def _shown(screen):
    """Long lines are wrapped at a space, so that a page needs no scrolling."""
    lines = screen.buffer.getvalue().decode().splitlines()
    wrap = textwrap.TextWrapper(_COLUMNS, break_on_hyphens=False).fill
    wrapped = (wrap(line) if len(line) > _LONGEST_LINE else line for line in lines)
    return "".join(f"{line.rstrip()}\n" for line in wrapped)
