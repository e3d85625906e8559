"""Live confidence intervals for A/B tests.

These names are the public API; see `analyze` for an example. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from monitor.errors import ConfigError, InputError, MonitorError

if TYPE_CHECKING:
    from monitor.api import analyze, calibrate
    from monitor.calibration import Calibration
    from monitor.config import Config, load_config
    from monitor.export.json_results import as_json
    from monitor.report import Report

__all__ = [
    "Calibration",
    "Config",
    "ConfigError",
    "InputError",
    "MonitorError",
    "Report",
    "analyze",
    "as_json",
    "calibrate",
    "load_config",
]

# Imported on first use, so that each command loads only what it needs.
_HOMES = {
    "Calibration": "monitor.calibration",
    "Config": "monitor.config",
    "Report": "monitor.report",
    "analyze": "monitor.api",
    "as_json": "monitor.export.json_results",
    "calibrate": "monitor.api",
    "load_config": "monitor.config",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'monitor' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
