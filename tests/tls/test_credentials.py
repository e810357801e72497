"""What `check` and `doctor` say of certificates and keys, and what a role is."""

import contextlib
import os
import pwd
import ssl
from datetime import UTC, datetime
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatewayd.cli import main
from gatewayd.config.credentials import Credentials
from gatewayd.tls import certificate
from gatewayd.tls.credentials import Loaded, examine
from gatewayd.tools.doctor import credentials as doctor
from gatewayd.tools.doctor.system import Account, System
from tests.certificates import Authority, utf8_string
from tests.tls.site import add_tls


def der_of(pair):
    return ssl.PEM_cert_to_DER_cert(pair.certificate.read_text())


@pytest.mark.parametrize(
    ("extension", "role"),
    [
        (None, None),
        (utf8_string("operator"), "operator"),
        (utf8_string("оператор, viewer"), "оператор, viewer"),
        (b"\x13\x08operator", None),  # a PrintableString
        (b"\x30\x0a" + utf8_string("operator"), None),
        (utf8_string("operator") + utf8_string("viewer"), None),
        (b"\x0c\x09operator", None),
        (b"\x0c\x01\xff", None),
        (b"operator", None),
    ],
)
def test_a_role_is_exactly_one_utf8_string(tmp_path, extension, role):
    assert certificate.parse(der_of(Authority(tmp_path).issue("plc", extension))).role == role


def test_a_role_in_another_field_counts_for_nothing(tmp_path):
    lookalike = "\x06\x0b+\x06\x01\x04\x01\x04\x0a\x0c\x08operator"
    assert certificate.parse(der_of(Authority(tmp_path).issue(lookalike))).role is None


def test_a_damaged_certificate_is_read_or_refused(tmp_path):
    der = der_of(Authority(tmp_path).issue("plc", "operator"))

    @given(st.integers(0, len(der) - 1), st.binary(max_size=2))
    def check(at, damage):
        with contextlib.suppress(ValueError):
            assert certificate.parse(der[:at] + damage + der[at + 1 :]).valid_from.tzinfo is UTC

    check()


FAULTS = {
    "server.pem) expired on": lambda ca, folder: ca.issue("server", days=(-9, -1)),
    "server.pem) is not valid until": lambda ca, folder: ca.issue("server", days=(2, 9)),
    "server.key) does not match": lambda ca, folder: ca.issue("other").key.replace(folder / "server.key"),
    "server.key) is protected by a passphrase": lambda ca, folder: ca.issue("server", passphrase=b"secret"),
    "server.key) is unreadable": lambda ca, folder: (folder / "server.key").unlink(),
    "server.key) holds no private key": lambda ca, folder: (folder / "server.key").write_text("secret"),
    "server.pem) holds no certificate": lambda ca, folder: ca.issue("other").key.replace(folder / "server.pem"),
    "ca.pem) holds no certificate": lambda ca, folder: ca.path.write_text(ca.path.read_text().replace("MII", "AII")),
}


@pytest.mark.parametrize("message", FAULTS)
def test_check_and_doctor_name_the_fault_and_quote_no_file(gateway, capsys, message):
    gateway.channel("-- idle")
    FAULTS[message](add_tls(gateway), gateway.folder)
    for command in ("check", "doctor"):
        assert main([command, "-c", str(gateway.write_config())]) == 1
        output = "".join(capsys.readouterr())
        assert message in output
        assert "secret" not in output and "BEGIN" not in output


def test_the_clock_and_a_near_expiry_are_named(tmp_path):
    authority = Authority(tmp_path)
    loaded = Loaded(Credentials("modbus.tls", *authority.issue("server", days=(-1, 9)), authority.path))
    assert [finding.kind for finding in loaded.date_findings(datetime(1970, 1, 2, tzinfo=UTC))] == ["clock_unset"]
    assert [finding.kind for finding in loaded.date_findings(datetime.now(UTC))] == ["certificate_expires"]


@pytest.mark.parametrize(("scheme", "level"), [("mqtts", "error"), ("mqtt", "warning")])
@pytest.mark.parametrize("command", ["check", "doctor"])
def test_an_unset_clock_is_named_for_a_broker_that_needs_no_file(gateway, capsys, monkeypatch, scheme, level, command):
    monkeypatch.setattr("gatewayd.tls.credentials.EARLIEST_DATE", datetime(9999, 1, 1, tzinfo=UTC))
    gateway.channel("-- idle")
    gateway.extra = f'[mqtt]\nbroker = "{scheme}://127.0.0.1"'
    main([command, "-c", str(gateway.write_config())])
    [line] = [line for line in "".join(capsys.readouterr()).splitlines() if "the clock is not set" in line]
    assert ("warning" in line.lower()) == (level == "warning")


def test_check_judges_the_services_files_for_its_account(gateway, capsys, monkeypatch):
    add_tls(gateway)
    gateway.channel("-- idle")
    arguments = ["check", "-c", str(gateway.write_config())]
    monkeypatch.setattr(System, "service_account", lambda system: Account("gatewayd", 54321, set()))
    assert main(arguments) == 0
    monkeypatch.setattr("gatewayd.cli.check.DEFAULT_CONFIG", gateway.config)
    assert main(arguments) != 0
    assert f"sudo chown gatewayd {gateway.folder}/server.key" in capsys.readouterr().err


def test_a_refused_read_names_the_account(tmp_path, monkeypatch):
    monkeypatch.setattr("gatewayd.messages.text.os.open", Mock(side_effect=PermissionError))
    [finding] = examine(Credentials("mqtt", None, None, None, tmp_path / "password"))
    assert f"Let the user {pwd.getpwuid(os.geteuid()).pw_name} read" in finding.cure


def test_doctor_judges_the_files_for_the_services_account(tmp_path):
    pair = Authority(tmp_path).issue("server")
    credentials = Credentials("mqtt", *pair, None)
    found = [finding.what for finding in doctor.findings(credentials, Account("gatewayd", 54321, set()))]
    assert f"mqtt.key ({pair.key}) is unreadable for gatewayd" in found
    pair.key.chmod(0o644)
    assert [finding.kind for finding in doctor.findings(credentials, None)] == ["secret_exposed"]
