"""`abmonitor analyze` on ungrouped rows, beside a polars group-by followed by tea-tasting."""

import json
import math
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.speed import rivals, workload
from benchmarks.speed.rig import Rig, peak_megabytes
from testbed.replica import ABMONITOR, write_config


def run(rig: Rig, rounds: int) -> None:
    rows = rig.scaled(10_000_000)
    config = workload.config({"topics": ["unused"]}) | {"events": {"fields": {"experiment": None}}}
    analyze = [
        *ABMONITOR,
        "analyze",
        "--json",
        "-c",
        write_config(rig.folder / "files.yaml", config),
    ]
    commands = {"analyze": analyze, "polars, tea-tasting": rivals.command("tea_job.py")}
    for path in _write(rig.folder, rows):
        # They take turns, since a shared machine's speed drifts.
        turns = [
            [_timed([*command, str(path)], rig.folder / name) for name, command in commands.items()]
            for _ in range(rounds)
        ]
        effects = []
        for name, runs in zip(commands, zip(*turns, strict=True), strict=True):
            seconds, megabytes = map(median, zip(*runs, strict=True))
            print(f"{rows:,} rows of {path.suffix}, {name}: {seconds:.1f} s, {megabytes:.0f} MB")
            output = json.loads((rig.folder / name).read_text())
            effects.append(output["results"][0]["estimate"] if name == "analyze" else output)
        if not math.isclose(*effects, abs_tol=1e-9):
            raise RuntimeError(f"the effects on CTR differ: {effects}")


def _write(folder: Path, rows: int) -> list[Path]:
    generator = np.random.default_rng(0)
    users = generator.integers(0, rows // workload.RECORDS_PER_USER, rows)
    table = pa.table(
        {
            "user_id": users,
            "variant": pa.array(["control", "treatment"]).take(users % 2),
            "event": pa.array(["display", "click"]).take((generator.random(rows) < 0.044) * 1),
        }
    )
    paths = [folder / "rows.csv", folder / "rows.parquet"]
    pyarrow.csv.write_csv(table, paths[0], pyarrow.csv.WriteOptions(quoting_style="none"))
    pyarrow.parquet.write_table(table, paths[1])
    return paths


def _timed(command: list[str], output: Path) -> tuple[float, float]:
    """Seconds and peak megabytes. The peak is polled, since `ru_maxrss` inherits the parent's."""
    began, peak = time.monotonic(), 0.0
    with output.open("w") as file, subprocess.Popen(command, stdout=file) as process:
        while process.poll() is None:
            with suppress(IndexError):  # it is just exiting
                peak = peak_megabytes(process.pid)
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return time.monotonic() - began, peak
