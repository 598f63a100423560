"""The link to a real Mosquitto, with a password and TLS."""

import pytest
from deployed_runs import shell, until
from free_ports import free_ports
from service_runs import Services, needs_broker, start_broker

from peerwatt.community._service.home.links import Listener, MqttLink
from peerwatt.community._service.home.settings import Broker

pytestmark = [pytest.mark.slow, needs_broker]


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder, (port,) = tmp_path_factory.mktemp("broker"), free_ports(1)
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem -out cert.pem"
    names = "-subj /CN=broker -addext subjectAltName=IP:127.0.0.1"
    shell(*f"openssl req -x509 -days 2 {key} {names}".split(), cwd=folder)
    with Services(folder) as services:
        start_broker(services, folder, port, f"certfile {folder}/cert.pem\nkeyfile {folder}/key.pem\n")
        yield folder, {"address": f"127.0.0.1:{port}", "username": "ann", "password": "secret"}


def link_to(secured, request, name="ann", **changes):
    folder, keys = secured
    listener = Listener({"in": True}, lambda: 7.0, lambda: None)
    link = MqttLink(Broker(**keys | {"ca_file": "cert.pem"} | changes), folder, name, "online", listener)
    request.addfinalizer(link.close)
    return link


def test_a_reading_comes_through_and_a_retained_one_has_no_age(secured, request):
    link = link_to(secured, request)
    until(lambda: not link.trouble)
    link.publish("in", "1.5", retain=True)
    assert until(link.receive) == [("in", b"1.5", 7.0)]
    assert until(link_to(secured, request, "later").receive) == [("in", b"1.5", None)]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"password": "wrong"}, "refuses us: Not authorized"),
        ({"ca_file": None, "tls": True}, "signed certificate"),
    ],
)
def test_a_wrong_password_or_an_unknown_certificate_is_named(secured, request, changes, words):
    link = link_to(secured, request, **changes)
    assert until(lambda: words in link.trouble)
    assert link.connections == 0
