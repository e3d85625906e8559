"""Settings for managed services. Nothing here connects, or runs AWS's signer."""

import inspect
import sys
import time
from unittest.mock import create_autospec

import pytest
from aws_msk_iam_sasl_signer import MSKAuthTokenProvider

from monitor.config import Kafka
from monitor.config.service import MskIam
from monitor.errors import ConfigError
from monitor.kafka import clients
from monitor.kafka.clients import Clients, MskTokens
from tests.kafka import stand_in_signer

OAUTH = {"security.protocol": "sasl_ssl", "sasl.mechanisms": "OAUTHBEARER"}
REGION = {"region": "eu-west-1"}


@pytest.fixture(autouse=True)
def signer(monkeypatch):
    """Mocks with the signatures of the signer's functions."""
    functions = inspect.getmembers(MSKAuthTokenProvider, inspect.isfunction)
    token = "token", (time.time() + 900) * 1000
    module = stand_in_signer.module(
        **{name: create_autospec(function, return_value=token) for name, function in functions}
    )
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", module)
    return module.MSKAuthTokenProvider


@pytest.mark.parametrize(
    ("source", "suffix"),
    [({}, ""), ({"profile": "shop"}, "_from_profile"), ({"role_arn": "arn:x"}, "_from_role_arn")],
)
def test_one_token_from_the_chosen_source_serves_every_client(signer, source, suffix):
    tokens = MskTokens(MskIam(**REGION, **source), is_used=True)
    assert tokens.current() == tokens.current() == ("token", pytest.approx(time.time() + 900))
    sign = getattr(signer, f"generate_auth_token{suffix}")
    sign.assert_called_once_with("eu-west-1", *source.values())


def test_a_token_outlasts_a_failed_renewal(signer, monkeypatch):
    tokens, now = MskTokens(MskIam(**REGION), is_used=True), time.time()
    tokens.current()
    signer.generate_auth_token.side_effect = OSError("throttled")
    monkeypatch.setattr(time, "time", lambda: now + 600)
    assert tokens.current()[0] == "token"
    assert "throttled" in tokens.problem


def test_checking_the_settings_asks_for_no_credentials(signer):
    Clients(Kafka(topics="t", msk_iam=REGION, client={"bootstrap.servers": ""})).member().close()
    signer.generate_auth_token.assert_not_called()


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"client": OAUTH}, "needs a source of tokens.*msk_iam.*oidc"),
        ({"client": {"sasl.mechanism": "PLAIN"}, "msk_iam": REGION}, "another way to sign in"),
        ({"msk_iam": REGION}, r"pip install '\.\[msk\]'"),
    ],
)
def test_what_is_missing_is_named(monkeypatch, section, words):
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(ConfigError, match=words):
        Clients(Kafka(topics="t", **section))
    Clients(Kafka(topics="t", client=OAUTH | {"sasl.oauthbearer.method": "OIDC"}))


@pytest.mark.parametrize(
    ("client", "compression"),
    [
        ({}, "lz4"),
        ({"bootstrap.servers": "shop.servicebus.windows.net:9093"}, "none"),
        ({"bootstrap.servers": "a.servicebus.windows.net", "compression.type": "gzip"}, "gzip"),
    ],
)
def test_event_hubs_gets_no_compression(monkeypatch, client, compression):
    monkeypatch.setattr(clients, "Producer", dict)
    assert Clients(Kafka(topics="t", client=client)).producer()["compression.type"] == compression
