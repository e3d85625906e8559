"""The paper's Section 4 on anyone's data: blank tests that show which intervals can be trusted."""

from monitor.calibration.results import Calibration
from monitor.calibration.study import DEFAULT_LOOKS, DEFAULT_TESTS, calibrate

__all__ = ["DEFAULT_LOOKS", "DEFAULT_TESTS", "Calibration", "calibrate"]
