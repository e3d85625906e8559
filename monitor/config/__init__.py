"""The config: its models, and loading it from YAML."""

from monitor.config.definition import Definition, define, define_all
from monitor.config.events import Condition, Events, Fields, TopicEvents
from monitor.config.experiments import USERS, Experiment, Measure, Metric
from monitor.config.loading import load_config, parse_config
from monitor.config.root import Config
from monitor.config.service import Http, Kafka

__all__ = [
    "USERS",
    "Condition",
    "Config",
    "Definition",
    "Events",
    "Experiment",
    "Fields",
    "Http",
    "Kafka",
    "Measure",
    "Metric",
    "TopicEvents",
    "define",
    "define_all",
    "load_config",
    "parse_config",
]
