"""`abmonitor run`."""

import argparse
import gc
import logging

from monitor.cli.access import login_of, tls_of
from monitor.cli.options import add_config, add_log_options, start_logging
from monitor.cli.signals import on_hang_up, stop_on_signals
from monitor.errors import MonitorError
from monitor.export.board import Board
from monitor.export.http import serving
from monitor.service.edits.reloading import ConfigFile
from monitor.service.loop import Service

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_log_options(parser)


def run(arguments: argparse.Namespace) -> int:
    start_logging(arguments.log_format, arguments.log_level)
    stop, board = stop_on_signals(), Board()
    file = ConfigFile(arguments.config)
    on_hang_up(file.request)
    try:
        config = file.load()
        http = config.http
        tls, login = tls_of(http), login_of(http)
        service = Service(config, post=board.post, beat=board.beat, file=file)
        with serving(http.host, http.port, board, tls=tls, login=login) as port:
            scheme, guard = "https" if tls else "http", " behind a password" if login else ""
            log.info("Serving on %s://%s:%d/%s", scheme, http.host, port, guard)
            _calm_the_collector()
            service.run(stop)
    except MonitorError as error:
        if arguments.log_format != "json":
            raise
        log.critical("%s", error)
        return error.exit_status
    return 0


def _calm_the_collector() -> None:
    """By default it would scan each batch's messages many times, for a sixth of the run time."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)
