"""Blank (A/A) tests on the user's own data, which show how far each interval can be trusted.

Users are split at random many times, so the true effect is zero. This is the paper's Section 4.
"""

from monitor.calibration.results import Calibration
from monitor.calibration.study import DEFAULT_LOOKS, DEFAULT_TESTS, calibrate

__all__ = ["DEFAULT_LOOKS", "DEFAULT_TESTS", "Calibration", "calibrate"]
