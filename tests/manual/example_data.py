"""Writes the invented files that the manual's examples read, into `example-data/`.

It needs only the standard library: `python tests/manual/example_data.py`.
"""

import csv
import json
import random
from contextlib import contextmanager
from pathlib import Path

MARCH = 1_772_323_200  # 2026-03-01


@contextmanager
def table(path, *columns):
    with path.open("w", newline="") as file:
        rows = csv.writer(file, lineterminator="\n")
        rows.writerow(columns)
        yield rows


def checkout(folder):
    """Ten days, with a ramp after the second. Orders rise by 10%, and speed does not change."""
    rng = random.Random(1)
    columns = "user_id", "experiment", "variant", "event", "timestamp", "device", "millis"
    for day in range(1, 11):
        share = 0.1 if day <= 2 else 0.5
        with table(folder / f"day-{day:02}.csv", *columns) as rows:
            for user in range(4000):
                variant = "new" if rng.random() < share else "old"
                device = "phone" if rng.random() < 0.6 else "desktop"
                chance = 0.2 * rng.random() * (1.1 if variant == "new" else 1)
                who = [f"{day}-{user}", "checkout", variant]
                time = f"2026-03-{day:02}T{user * 24 // 4000:02}:{user % 60:02}:00Z"
                for _ in range(1 + int(3 * rng.random())):
                    rows.writerow([*who, "view", time, device, round(rng.lognormvariate(6, 0.5))])
                    if rng.random() < chance:
                        rows.writerow([*who, "order", time, device, ""])


def searches(folder):
    """B is 10% slower. It loses 18% of the clicks on Android, and gains 10% elsewhere."""
    rng = random.Random(1)
    columns = "user_id", "experiment", "variant", "os", "clicked", "millis"
    with table(folder / "searches.csv", *columns) as rows:
        for user in range(30_000):
            variant = "B" if rng.random() < 0.5 else "A"
            [system] = rng.choices(["android", "ios", "web", "tv"], [35, 30, 30, 5])
            chance, speed = 0.1 + 0.2 * rng.random(), rng.lognormvariate(5, 0.4)
            if variant == "B":
                chance, speed = chance * (0.82 if system == "android" else 1.1), speed * 1.1
            for _ in range(1 + int(7 * rng.random())):
                clicked, millis = rng.random() < chance, speed * rng.lognormvariate(0, 0.4)
                rows.writerow([user, "ranker", variant, system, int(clicked), round(millis)])


def basket(folder):
    """20% of A's users buy, and 24% of B's. A few rows are wrong, as in any export.

    In `ios-orders.csv` are the same orders, with half of the ids in capitals.
    """
    rng = random.Random(1)
    of_orders = "customer_id", "timestamp", "amount"
    with (
        table(folder / "assignments.csv", "user_id", "variant", "timestamp") as assignments,
        table(folder / "orders.csv", *of_orders) as orders,
        table(folder / "ios-orders.csv", *of_orders) as ios_orders,
    ):
        for number in range(10_000):
            user, time = f"{int(rng.random() * 2**48):012x}", MARCH + 60 * number
            variant = "B" if rng.random() < 0.5 else "A"
            assignments.writerow([user, "C" if number in (15, 800) else variant, time])
            if rng.random() < (0.24 if variant == "B" else 0.2):
                order = time + 600, f"{rng.lognormvariate(3, 0.5):.2f}"
                orders.writerow([user, *order])
                ios_orders.writerow([user.upper() if number % 2 else user, *order])


def shop(folder):
    """Records in a shape that no recipe has, for `init`."""
    rng, records = random.Random(1), []
    for number in range(2000):
        visit = {"visitor": f"v{number}", "action": "enrolled", "ts": MARCH + 20 * number}
        arm = "compact" if rng.random() < 0.5 else "control"
        records.append(visit | {"ab": {"test": "new-basket", "arm": arm}})
        if rng.random() < 0.2 or number == 0:
            total = round(rng.lognormvariate(3, 0.5), 2)
            records.append(visit | {"action": "paid", "ts": visit["ts"] + 60, "total": total})
    (folder / "shop.jsonl").write_text("".join(f"{json.dumps(record)}\n" for record in records))


def write_all(folder):
    for write in (checkout, searches, basket, shop):
        write(folder)


if __name__ == "__main__":
    Path("example-data").mkdir(exist_ok=True)
    write_all(Path("example-data"))
