"""The manual's command lines are accepted, and abmonitor's own run on a broker."""

import argparse
import csv
import re
import runpy
import shlex
import signal
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from itertools import dropwhile, takewhile
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import pytest

from monitor.cli import main
from testbed.replica import ABMONITOR, http_get, write_config
from testbed.tools import ROOT, free_port, wait_for
from tests.support.manual import PAGES, README, as_text, blocks, prose
from tests.support.traffic import events

MAKEFILE = (ROOT / "Makefile").read_text()
OURS = ("abmonitor", "make", "python", "pip")
OTHERS = ("docker", "helm", "kubectl")


class ParsedError(Exception):
    """Stops a program once it has read its arguments."""


@pytest.fixture(autouse=True)
def _without_rivals(monkeypatch):
    """Some benchmarks import these, which the tests do not install and no parser uses."""
    for name in ("polars", "tea_tasting"):
        monkeypatch.setitem(sys.modules, name, ModuleType(name))


def words_of(line):
    """Without the variables before the command, or a pipe or a redirection after it."""
    words = dropwhile(re.compile(r"[A-Z_]+=").match, shlex.split(line, comments=True))
    return tuple(takewhile(lambda word: word not in ("|", ">"), words))


def shell_lines():
    return sorted({line for p in PAGES for block in blocks(p, "sh") for line in block.splitlines()})


def inline_commands():
    spans = (span for p in PAGES for span in re.findall(r"`([^`]+)`", prose(p.read_text())))
    return sorted({span for span in spans if span.split()[0] in OURS + OTHERS and " " in span})


def parsed(start, arguments):
    """The parser that `start()` builds, and what it makes of the arguments."""
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(parser, _=None):
        raise ParsedError(parser, parse(parser, arguments))

    with (
        patch.object(argparse.ArgumentParser, "parse_args", parse_and_stop),
        pytest.raises(ParsedError) as stopped,
    ):
        start()
    return stopped.value.args


def is_accepted(arguments):
    try:
        parsed(lambda: main(arguments), arguments)
    except SystemExit as stop:
        return stop.code == 0
    return True


def check_module(name, arguments):
    assert find_spec(name), name
    if arguments and arguments != ["--help"]:
        parser, found = parsed(lambda: runpy.run_module(name, run_name="__main__"), arguments)
        parts = {part for each in vars(found).values() if isinstance(each, list) for part in each}
        assert parts <= set(re.findall(r"\w+", parser.format_help()))


def check(line, *, is_whole=True):
    """A command within a sentence may leave out its config and its data."""
    program, *words = words_of(line)
    assert program in OURS + OTHERS
    given = [w for word in words for w in shlex.split(word.removeprefix("ARGS="))]
    for path in filter(re.compile(r"(deploy|tests)/").match, given):
        assert (ROOT / path).exists(), path
    if program == "abmonitor":
        endings = [[]] if is_whole else [[], ["-c", "FILE"], ["-c", "FILE", "DATA"]]
        assert any(is_accepted(words + ending) for ending in endings)
    elif program == "make":
        recipe = re.search(rf"^{words[0]}:.*\n\t(.*)", MAKEFILE, re.MULTILINE)
        assert recipe, words[0]
        if module := re.search(r"python -m (\S+)", recipe[1]):
            check_module(module[1], given[1:])
    elif program == "python" and words[0] == "-m":
        check_module(words[1], words[2:])
    elif program == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert set(re.findall(r"\[(\w+)\]", line)) <= project["optional-dependencies"].keys()


@pytest.mark.parametrize("line", shell_lines())
def test_a_command_in_a_block_is_accepted(line):
    check(line)


@pytest.mark.parametrize("line", inline_commands())
def test_a_command_in_a_sentence_is_accepted(line):
    check(line, is_whole=False)


@pytest.mark.parametrize(
    "line",
    [
        "Decision on B: ship",
        "abmonitor analyse -c config.yaml",
        "abmonitor state prune -c config.yaml --force",
        "abmonitor run",
        "make tests",
        'make bench ARGS="speed"',
        "make test ARGS=tests/nothing.py",
        "python -m benchmarks.nothing",
        "pip install '.[kafka]'",
    ],
)
def test_a_wrong_command_is_noticed(line):
    with pytest.raises(AssertionError):
        check(line)


def test_every_option_is_in_the_manual(capsys):
    def help_of(*words):
        with pytest.raises(SystemExit):
            main([*words, "--help"])
        return capsys.readouterr().out

    commands = [[name] for name in re.findall(r"^    (\w+)", help_of(), re.MULTILINE)]
    commands += [["state", action] for action in ("list", "plan", "prune")]
    options = {
        o for words in commands for o in re.findall(r"^  (--?[\w-]+)", help_of(*words), re.M)
    }
    manual = "".join(map(Path.read_text, PAGES))
    assert "--strict" in options
    assert options - set(re.findall(r"[ `](--?[\w-]+)", manual)) == {"-h"}


def test_every_command_runs_on_the_readmes_config(cluster, tmp_path):
    topic, port, records = cluster.create_topic("events"), free_port(), list(events(1500))
    cluster.produce(topic, records)
    here = {"kafka": cluster.kafka_section(topic), "http": {"port": port}}
    write_config(tmp_path / "config.yaml", as_text(blocks(README, "yaml")[0]) | here)
    with (tmp_path / "events.csv").open("w") as file:
        writer = csv.DictWriter(file, [*records[0], "amount"])
        writer.writeheader()
        writer.writerows(records)

    lines = sorted({words for words in map(words_of, shell_lines()) if words[0] == "abmonitor"})
    assert len(lines) >= 7
    stand_ins = {"localhost:9092": cluster.address, "events": topic}
    has_started = {
        "run": lambda: http_get(port, "/readyz")[0] == 200,
        "simulate": lambda: sum(cluster.ends(topic).values()) > len(records),
    }
    for _, *written in lines:
        words = [stand_ins.get(word, word) for word in written]
        process = subprocess.Popen([*ABMONITOR, *words], cwd=tmp_path, stdin=subprocess.DEVNULL)
        try:
            if words[0] in has_started:
                wait_for(has_started[words[0]], words)
                process.send_signal(signal.SIGINT)
            assert process.wait(120) == 0, words
        finally:
            process.kill()
