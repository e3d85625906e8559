"""`abmonitor demo`."""

import argparse
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from math import inf

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from monitor.cli.options import add_seed, positive, start_logging
from monitor.cli.signals import stop_on_signals
from monitor.config import Http
from monitor.errors import MonitorError
from monitor.export.board import Board
from monitor.export.http import serving
from monitor.export.table import results_table
from monitor.kafka.clients import Clients
from monitor.report import Report
from monitor.service.loop import Service
from monitor.simulation.embedded import EVENTS_PER_SECOND, HARMS, LIFTS, embedded_demo
from monitor.simulation.sender import Sender
from monitor.simulation.traffic import Traffic
from monitor.simulation.truth import describe_truth

_TICK_SECONDS = 0.25
_PLAIN_OUTPUT_SECONDS = 10
_DRAIN_SECONDS = 15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port",
        type=_port,
        metavar="N",
        help=f"for the page and /metrics (default: {Http().port}, or any if that is taken)",
    )
    parser.add_argument(
        "--duration",
        type=positive(float),
        default=inf,
        metavar="SECONDS",
        help="stop after this much traffic (default: run until Ctrl-C)",
    )
    add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    stop, board, console = stop_on_signals(), Board(), Console(highlight=False, markup=False)
    with ExitStack() as stack:
        port = _listen(stack, arguments.port, board)
        config = stack.enter_context(embedded_demo())
        service = Service(config, post=board.post, beat=board.beat)
        traffic = Traffic(config, LIFTS, arguments.seed, HARMS)
        sender = Sender(Clients(config.require_kafka()).producer(), traffic, EVENTS_PER_SECOND)

        console.print("Simulated users, an embedded Kafka broker and the real service.")
        console.print(f"The seed is {arguments.seed}. The truth:")
        for line in describe_truth(traffic, time.time()):
            console.print(f"  {line}")
        console.print(f"Live charts are at http://{Http().host}:{port}/ until Ctrl-C.")

        show = stack.enter_context(_display(console, lambda: _view(board.report, console)))
        start_logging(level="warning")  # after the display, which keeps log lines above itself
        threads = stack.enter_context(ThreadPoolExecutor())
        stack.callback(stop.set)
        jobs = [
            threads.submit(service.run, stop),
            threads.submit(_send, sender, board, stop, arguments.duration),
        ]
        while not stop.wait(_TICK_SECONDS) and not any(job.done() for job in jobs):
            show()
    for job in jobs:
        job.result()
    return 0


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 1 << 16):
        raise argparse.ArgumentTypeError("must be a number from 0 to 65535")
    return int(text)


def _listen(stack: ExitStack, port: int | None, board: Board) -> int:
    usual = Http()
    try:
        wanted = usual.port if port is None else port
        return stack.enter_context(serving(usual.host, wanted, board, setting="--port"))
    except MonitorError:
        if port is not None:
            raise
        return stack.enter_context(serving(usual.host, 0, board))


def _send(sender: Sender, board: Board, stop: threading.Event, duration: float) -> None:
    # The embedded broker keeps only a few megabytes, so the reader must be there first.
    _wait(lambda: bool(board.report.health and board.report.health.assigned_partitions), stop, inf)
    sender.run(stop, duration)
    _wait(lambda: _counted(board.report) == sender.delivered, stop, _DRAIN_SECONDS)


def _wait(condition: Callable[[], bool], stop: threading.Event, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not (condition() or stop.is_set() or time.monotonic() > deadline):
        stop.wait(_TICK_SECONDS)


def _counted(report: Report) -> int:
    return sum(experiment.events for experiment in report.experiments)


def _view(report: Report, console: Console) -> RenderableType:
    if not (events := _counted(report)):
        return Text("\nWaiting for the first events.", "dim")
    title = Text(f"\nAfter {events:,} events:\n", "dim")
    whole = Group(title, results_table(report))
    if console.is_interactive and len(console.render_lines(whole)) >= console.height:
        hint = Text("\nThe figures are on the page, and here in a taller window.", "dim")
        return Group(title, results_table(report, brief=True), hint)
    return whole


@contextmanager
def _display(console: Console, view: Callable[[], RenderableType]) -> Iterator[Callable[[], None]]:
    """Redraws in place on a terminal. Elsewhere it prints now and then, and once at the end."""
    if console.is_interactive:
        with Live(console=console, auto_refresh=False, get_renderable=view) as live:
            yield live.refresh
        return
    printed_at = time.monotonic()

    def print_if_due() -> None:
        nonlocal printed_at
        if time.monotonic() - printed_at >= _PLAIN_OUTPUT_SECONDS:
            printed_at = time.monotonic()
            console.print(view())

    yield print_if_due
    console.print(view())
