"""The table of docs/calibration.md, "Decisions".

python -m benchmarks.decisions [--data FOLDER] [--runs N] [--looks N] [SITUATION ...]
"""

import argparse
from collections import Counter
from pathlib import Path
from statistics import mean, median

import numpy as np

from benchmarks.decisions.situations import situations
from benchmarks.decisions.watching import watch
from monitor import ConfigError

SEED = 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SITUATION")
    parser.add_argument("--data", type=Path, help="the folder with kuairand.csv.gz")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--looks", type=int, default=100)
    arguments = parser.parse_args()
    known = situations(arguments.data)
    print("| | Situation | Wrong | Outcomes | Users at the stop: median, mean | Crashed, median |")
    print("|---|---|---|---|---|---|")
    for each in (known[name] for name in arguments.names or known):
        randoms = (np.random.default_rng([SEED, run]) for run in range(arguments.runs))
        try:
            stops = [watch(each.settings, each.traffic(r), arguments.looks) for r in randoms]
        except ConfigError:
            print(f"| `{each.name}` | {each.description} | cannot be configured | | | |")
            continue
        outcomes, users = Counter(stop.outcome for stop in stops), [stop.users for stop in stops]
        cells = (
            f"`{each.name}`",
            each.description,
            f"{sum(outcomes[outcome] for outcome in each.wrong)} of {len(stops)}",
            ", ".join(f"{outcome} {count}" for outcome, count in outcomes.most_common()),
            f"{median(users):,.0f}, {mean(users):,.0f}",
            f"{median(stop.crashed for stop in stops):g}",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
