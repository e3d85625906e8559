import shutil
import ssl
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from monitor.cli import main
from monitor.cli.access import login_of, tls_of
from monitor.config import Http
from monitor.export.http import routes, serving
from testbed.replica import http_get
from testbed.tools import free_port, wait_for
from tests.export.reports import report
from tests.support.tls import ask, basic, certificate, trusting
from tests.support.traffic import service_config

SECRET = "sésame: ouvre-toi"


def secured(board, **keys):
    http = Http(**keys)
    return serving("127.0.0.1", 0, board, tls=tls_of(http), login=login_of(http))


def test_every_route_but_the_probes_needs_the_password(board):
    board.post(report())
    with secured(board, username="ann", password=SECRET) as port:
        for path in [*routes(board), "/nothing"]:
            refused, _ = ask(port, path)
            assert refused.status == (200 if path in ("/healthz", "/readyz") else 401), path
            admitted, _ = ask(port, path, Authorization=basic("ann", SECRET))
            assert admitted.status == (404 if path in ("/api/history", "/nothing") else 200), path
        assert refused.headers["WWW-Authenticate"].startswith("Basic realm=")

        for wrong in (
            *(basic("ann", password) for password in ("", SECRET[:-1], SECRET + " ")),
            basic("bob", SECRET),
            basic("ann", SECRET).replace("Basic", "Bearer"),
            *("Basic", "Basic ???", "Basic é", ""),
        ):
            assert ask(port, "/metrics", Authorization=wrong)[0].status == 401, wrong
        assert ask(port, "/metrics", "HEAD")[0].status == 401


def test_a_changed_password_file_takes_effect_and_an_emptied_one_does_not(board, tmp_path, caplog):
    (file := tmp_path / "password").write_text("first\r\n")
    with secured(board, password_file=str(file)) as port:

        def admitted():
            logins = {word: basic("abmonitor", word) for word in ("first", "the second", "")}
            return [w for w in logins if ask(port, "/", Authorization=logins[w])[0].status == 200]

        assert admitted() == ["first"]
        file.write_text("the second")
        assert admitted() == ["the second"]
        file.write_text("")
        assert admitted() == ["the second"]
    assert caplog.text.count("http.password_file") == 1


def test_a_renewed_certificate_needs_no_restart(board, tmp_path, caplog):
    files, renewed = certificate(tmp_path), certificate(tmp_path, "renewed")
    old, new = trusting(files[0]), trusting(renewed[0])
    with secured(board, tls_certificate_file=files[0], tls_key_file=files[1]) as port:

        def is_trusted(client):
            with suppress(ssl.SSLCertVerificationError):
                return ask(port, "/healthz", tls=client)[1] == b"ok\n"
            return False

        assert http_get(port, "/healthz")[0] is None
        shutil.copy(renewed[0], files[0])
        wait_for(lambda: "is not the key of" in caplog.text, "half a renewal to be refused")
        assert (is_trusted(old), is_trusted(new)) == (True, False)
        shutil.copy(renewed[1], files[1])
        wait_for(lambda: is_trusted(new), "the renewed certificate")
    assert {record.name for record in caplog.records} == {"monitor.export.access"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for name, passphrase in (("a", None), ("b", None), ("locked", "sesame")):
        certificate(folder, name, passphrase)
    (folder / "empty").touch()
    return folder


def pair(certificate_file, key_file):
    return f"{{tls_certificate_file: {certificate_file}, tls_key_file: {key_file}}}"


@pytest.mark.parametrize(
    ("http", "words"),
    [
        (pair("none", "a.key"), "http.tls_certificate_file: cannot read the file: No such file"),
        (pair("a.crt", "."), "http.tls_key_file: cannot read the file: Is a directory"),
        (pair("a.key", "a.crt"), "http.tls_certificate_file: it holds no PEM certificate"),
        (pair("a.crt", "empty"), "http.tls_key_file: it holds no PEM private key"),
        (pair("a.crt", "b.key"), "http.tls_key_file: it is not the key of"),
        (pair("locked.crt", "locked.key"), "http.tls_key_file: the key is encrypted"),
        (pair("''", "''"), "http.tls_certificate_file: it is empty"),
        ("{tls_certificate_file: a.crt}", "http.tls_key_file: TLS needs"),
        ("{password_file: sesame}", "http.password_file: cannot read the file: No such file"),
        ("{password_file: empty}", "http.password_file: the file must hold the password alone"),
        ("{password_file: a.key}", "http.password_file: the file must hold the password alone"),
        ("{password: sesame, password_file: a}", "http.password: give it or password_file"),
        ("{password: ''}", "http.password: it is empty"),
        ("\n  password: #sesame", "http.password: it is empty"),
        ("{password:sesame}", "http: an entry is not a key with a value"),
        ("{password: open,sesame}", "http: an entry is not a key with a value"),
        ("{pasword: sesame}", "did you mean 'password'?"),
        ("{username: ann}", "http.username: it needs password"),
        ("{username: 'a:b', password: sesame}", "http.username: HTTP allows no ':'"),
    ],
)
def test_a_mistake_is_named_and_no_secret_is(folder, monkeypatch, capsys, http, words):
    monkeypatch.chdir(folder)
    kafka = {"topics": "t", "client": {"bootstrap.servers": f"127.0.0.1:{free_port()}"}}
    Path("config.yaml").write_text(f"{yaml.safe_dump(service_config(kafka))}http: {http}\n")
    assert main(["check", "-c", "config.yaml"]) == 2
    said = "".join(capsys.readouterr())
    assert words in said
    assert "sesame" not in said


def test_a_config_does_not_show_its_password():
    http = Http(password="sesame")
    assert "sesame" not in f"{http} {http!r} {http.model_dump()}"
