"""An experiment's state, its ledger and its report."""
