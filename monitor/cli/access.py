"""The certificate and the login that the config's `http` section asks for."""

from monitor.config import Http
from monitor.export.access import Login, Tls, certificate_in, password_in


def tls_of(http: Http) -> Tls | None:
    if http.tls_certificate_file and http.tls_key_file:
        return certificate_in(http.tls_certificate_file, http.tls_key_file)
    return None


def login_of(http: Http) -> Login | None:
    if http.password_file:
        return Login(http.username, password_in(http.password_file))
    return Login(http.username, http.password.encode) if http.password else None
