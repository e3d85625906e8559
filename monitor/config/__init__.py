"""The config: its models, and loading it from YAML."""

from monitor.config.definition import Definition, define, define_all
from monitor.config.events import Condition, Events, Fields, TopicEvents
from monitor.config.experiments import AbsoluteMargin, Experiment, Phase
from monitor.config.loading import load_config, parse_config
from monitor.config.measures import OTHER, USERS, Measure, Metric, Segment
from monitor.config.root import Config
from monitor.config.service import Http, Kafka

__all__ = [
    "OTHER",
    "USERS",
    "AbsoluteMargin",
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
    "Phase",
    "Segment",
    "TopicEvents",
    "define",
    "define_all",
    "load_config",
    "parse_config",
]
