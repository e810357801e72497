"""Loads certificates, keys and passwords, and says what is wrong with them. No message quotes a file's content."""

import contextlib
import re
import ssl
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NoReturn

from gatewayd.config.credentials import Credentials
from gatewayd.messages import text
from gatewayd.messages.problems import Refused
from gatewayd.status.finding import Finding, FindingError, as_sentence
from gatewayd.tls import certificate
from gatewayd.tls.certificate import Certificate

# This program was not written before this day, so a clock that shows an earlier one has not been set.
EARLIEST_DATE = datetime(2026, 1, 1, tzinfo=UTC)
WARN_DAYS_BEFORE_EXPIRY = 30
MAX_PASSWORD_BYTES = 65535  # This is MQTT's limit.

_MAX_FILE_BYTES = 1 << 20
_PEM_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")
_SET_CLOCK = "Set the clock (`timedatectl`), and give the board a time server or a real-time clock."
_RELOAD = "then run `gatewayd reload`."


class UnusableFile(FindingError):
    """A certificate, a key or a password can't be loaded."""


class Loaded:
    """The content of one table's files. The constructor raises UnusableFile."""

    def __init__(self, credentials: Credentials, is_server: bool = False) -> None:
        self._credentials = credentials
        self._own = self._certificates("certificate")
        self._trusted = self._certificates("ca")
        self.password = self._password() if credentials.password_file else None
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
        self.context.minimum_version = ssl.TLSVersion.TLSv1_2
        self.context.verify_mode = ssl.CERT_REQUIRED
        # A resumed session would skip the check of the peer's certificate, and a renegotiation could change its role.
        self.context.options |= ssl.OP_NO_TICKET | ssl.OP_NO_RENEGOTIATION
        if is_server:
            self.context.num_tickets = 0
        self._load_trusted()
        self._load_own()

    @property
    def expires_at(self) -> float | None:
        """When the gateway's own certificate expires, in seconds since the epoch."""
        return min(one.valid_until for one in self._own).timestamp() if self._own else None

    def date_findings(self, now: datetime) -> list[Finding]:
        """Returns what is wrong with the certificates at this time, or with the clock that shows it."""
        if now < EARLIEST_DATE:
            unset = f"the clock is not set (it shows {_shown(now)})"
            if self._credentials.uses_tls:
                return [Finding("error", "clock_unset", f"{unset}, so no certificate can be verified", _SET_CLOCK)]
            return [Finding("warning", "clock_unset", f"{unset}, so the broker gets wrong times", _SET_CLOCK)]
        found = [finding for one in self._own for finding in self._check_dates("certificate", one, now)]
        if self._trusted:  # A file of CAs may keep old ones beside the present one, so only the best one counts.
            best = max(self._trusted, key=lambda one: (one.valid_from <= now <= one.valid_until, one.valid_until))
            found += self._check_dates("ca", best, now)
        return found

    def _check_dates(self, key: str, one: Certificate, now: datetime) -> Iterator[Finding]:
        named, clock = self._named(key), f"the clock shows {_shown(now)}"
        if now < one.valid_from:
            what = f"{named} is not valid until {_shown(one.valid_from)}, and {clock}"
            yield Finding("error", "certificate_not_yet_valid", what, _SET_CLOCK)
        elif now > one.valid_until:
            what = f"{named} expired on {_shown(one.valid_until)}, and {clock}"
            yield Finding("error", "certificate_expired", what, f"If the clock is right, renew it, {_RELOAD}")
        elif (one.valid_until - now).days < WARN_DAYS_BEFORE_EXPIRY:
            what = f"{named} expires on {_shown(one.valid_until)}"
            yield Finding("warning", "certificate_expires", what, f"Renew it, {_RELOAD}")

    def _named(self, key: str) -> str:
        return f"{self._credentials.table}.{key} ({self._path(key)})"

    def _path(self, key: str) -> Path:
        return self._credentials.files[key]

    def _read(self, key: str) -> bytes:
        try:
            return text.read_bytes(self._path(key), _MAX_FILE_BYTES)
        except Refused as refused:
            cause, _, cure = refused.problems[0].message.partition("; ")
            raise UnusableFile("unreadable", f"{self._named(key)} is unreadable: {cause}", as_sentence(cure)) from None

    def _password(self) -> str:
        data = self._read("password_file").rstrip(b"\r\n")
        if 0 < len(data) <= MAX_PASSWORD_BYTES and b"\n" not in data:
            with contextlib.suppress(UnicodeDecodeError):
                return data.decode("utf-8-sig")
        what = f"{self._named('password_file')} is empty, too long, has several lines, or is not UTF-8"
        raise UnusableFile("unreadable", what, "Put only the password into it.")

    def _certificates(self, key: str) -> list[Certificate]:
        if key not in self._credentials.files:
            return []
        blocks = _PEM_CERTIFICATE.findall(self._read(key))
        try:
            if blocks:
                return [certificate.parse(ssl.PEM_cert_to_DER_cert(block.decode())) for block in blocks]
        except ValueError:
            pass
        raise self._no_certificate(key)

    def _no_certificate(self, key: str) -> UnusableFile:
        cure = "Name a PEM file. `openssl x509 -inform der -in FILE -out FILE.pem` converts a DER file."
        return UnusableFile("unreadable", f"{self._named(key)} holds no certificate, or a damaged one", cure)

    def _load_trusted(self) -> None:
        if not self._credentials.ca:
            return
        try:
            self.context.load_verify_locations(self._credentials.ca)
        except OSError:
            raise self._no_certificate("ca") from None

    def _load_own(self) -> None:
        if not self._credentials.certificate:
            return
        if b"PRIVATE KEY-----" not in self._read("key"):
            raise UnusableFile("unreadable", f"{self._named('key')} holds no private key", "Name the key's PEM file.")
        try:
            self.context.load_cert_chain(self._path("certificate"), self._path("key"), self._refuse_passphrase)
        except OSError as error:
            reason = getattr(error, "reason", None) or "a damaged file"
            if reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
                what = f"{self._named('key')} does not match {self._named('certificate')}"
                raise UnusableFile("key_mismatch", what, "Name the key for which the certificate was made.") from None
            what = f"{self._named('certificate')} and its key can't be used ({in_words(reason)})"
            cure = "Make them anew, with SHA-256, and with a P-256 key or an RSA key of at least 2048 bits."
            raise UnusableFile("unreadable", what, cure) from None

    def _refuse_passphrase(self) -> NoReturn:
        """Without this, OpenSSL would ask for the passphrase on the terminal."""
        cure = "Remove the passphrase: `openssl pkey -in FILE -out NEW_FILE`."
        raise UnusableFile("unreadable", f"{self._named('key')} is protected by a passphrase", cure)


def in_words(reason: str) -> str:
    """Turns one of OpenSSL's reasons, such as EE_KEY_TOO_SMALL, into words."""
    return reason.lower().replace("_", " ")


def _shown(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M} UTC"


def examine(credentials: Credentials) -> list[Finding]:
    """Returns all that is wrong with these files now."""
    try:
        return Loaded(credentials).date_findings(datetime.now(UTC))
    except UnusableFile as unusable:
        return [unusable.finding]
