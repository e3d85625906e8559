"""A polars group-by followed by tea-tasting. Prints the absolute effect on CTR."""

import sys

import polars as pl
import tea_tasting as tt


def main(path: str) -> None:
    rows = pl.scan_parquet(path) if path.endswith(".parquet") else pl.scan_csv(path)
    users = rows.group_by("user_id", "variant").agg(
        displays=(pl.col("event") == "display").sum(), clicks=(pl.col("event") == "click").sum()
    )
    experiment = tt.Experiment(ctr=tt.RatioOfMeans("clicks", "displays"), clicks=tt.Mean("clicks"))
    print(experiment.analyze(users.collect(), control="control")["ctr"].effect_size)


if __name__ == "__main__":
    main(sys.argv[1])
