"""From rows to sums: straight into them in `sums`, or through a row for each user in `ledger`."""
