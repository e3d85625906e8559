"""The statistics: pure functions on arrays. NaN stands for an undefined value."""
