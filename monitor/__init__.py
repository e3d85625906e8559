"""Live confidence intervals for A/B tests."""
