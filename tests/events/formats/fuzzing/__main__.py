"""Builds the C module with AddressSanitizer and UBSan, and fuzzes each of its parsers."""

import argparse
import importlib.util
import os
import random
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from testbed.tools import ROOT

PARSERS = ("json", "tsv", "avro", "protobuf")
MODULE = "monitor.events.formats.native._scanner"
FLAGS = "-O1 -g -shared -fPIC -fsanitize=address,undefined,bounds-strict -fno-sanitize-recover=all"


def main():
    parser = argparse.ArgumentParser(prog="make fuzz ARGS=", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(PARSERS)}; default all")
    parser.add_argument("--seconds", type=float, default=600, help="of processor time, each")
    parser.add_argument("--seed", type=int, default=random.randrange(10**9))
    parser.add_argument("--module", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - set(PARSERS):
        parser.error(f"no such parser: {min(unknown)}")
    if arguments.module:
        return fuzz(arguments)
    with TemporaryDirectory() as folder:
        built = Path(folder) / "_scanner.so"
        source = ROOT / f"{MODULE.replace('.', '/')}.c"
        include = f"-I{sysconfig.get_paths()['include']}"
        subprocess.run(["gcc", *FLAGS.split(), include, source, "-o", built], check=True)
        runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True)
        environment = os.environ | {
            "LD_PRELOAD": runtime.strip(),
            "PYTHONMALLOC": "malloc",  # so that each payload has guarded memory of its own
            "ASAN_OPTIONS": "detect_leaks=0:hard_rss_limit_mb=2048:allocator_may_return_null=1",
        }
        command = [sys.executable, "-m", __package__, *sys.argv[1:], "--module", built]
        return subprocess.run(command, env=environment, cwd=ROOT).returncode


def fuzz(arguments):
    spec = importlib.util.spec_from_file_location(MODULE, arguments.module)
    sys.modules[MODULE] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    from monitor.events.formats.native import scanned
    from tests.events.formats.fuzzing.comparing import Totals, compare

    assert scanned._scanner is module
    for name in arguments.only or PARSERS:
        print(f"{name}, from seed {arguments.seed}: ", end="", flush=True)
        totals, seed = Totals(), arguments.seed
        began = time.process_time()
        while time.process_time() < began + arguments.seconds:
            compare(name, seed, totals)
            seed += 1
        print(f"no difference in {totals}, {time.process_time() - began:.0f} s of processor time")
    return 0


if __name__ == "__main__":
    sys.exit(main())
