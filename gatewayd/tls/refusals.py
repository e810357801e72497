"""Says why a client's handshake failed, and what cures that."""

import ssl

from gatewayd.modbus.slave.refusals import Refusal
from gatewayd.tls.credentials import in_words

CROWDED = Refusal(
    "tls_crowded",
    "one of its TLS handshakes was dropped, as too many were open",
    "find out who opens them, and leave that address out of modbus.allow",
)
NOT_READY = Refusal(
    "tls_not_ready", "it was disconnected, as the gateway's own certificate can't be used", "run `gatewayd doctor`"
)

_OTHER_CA = ("is not from a CA in modbus.tls.ca", "add its CA to that file and reload, or give it another certificate")
# The keys are OpenSSL's numbers for the results of verifying a certificate.
_BAD_CERTIFICATES = {
    2: _OTHER_CA,
    7: _OTHER_CA,
    9: ("is not valid yet", "check the gateway's clock (`timedatectl`)"),
    10: ("has expired, or its CA's has", "renew it, or correct the gateway's clock"),
    18: _OTHER_CA,
    19: _OTHER_CA,
    20: _OTHER_CA,
    21: _OTHER_CA,
    26: ("is not meant for a client", "make it anew, with extendedKeyUsage=clientAuth"),
    34: ("has an unknown extension that is marked critical", "make it anew, and do not mark the role as critical"),
}
_NOT_TLS = ("WRONG_VERSION_NUMBER", "HTTP_REQUEST", "UNKNOWN_PROTOCOL", "PACKET_LENGTH_TOO_LONG")


def too_slow(timeout_s: float) -> Refusal:
    cause = f"it did not finish the TLS handshake within {timeout_s:g} s"
    return Refusal("tls_timeout", cause, "if it is your PLC, check that it is set to Modbus/TCP Security")


def explain(error: OSError) -> Refusal:
    if isinstance(error, ssl.SSLCertVerificationError):
        unknown = f"was refused ({error.verify_message})", "give it another certificate"
        cause, cure = _BAD_CERTIFICATES.get(error.verify_code, unknown)
        return Refusal("tls_bad_certificate", f"its certificate {cause}", cure)
    reason = getattr(error, "reason", None) or ""
    if reason == "PEER_DID_NOT_RETURN_A_CERTIFICATE":
        return Refusal("tls_no_certificate", "it showed no certificate", "give it one from a CA in modbus.tls.ca")
    if reason in _NOT_TLS:
        cure = "set it to Modbus/TCP Security, or to the port of modbus.listen"
        return Refusal("not_tls", "it sent something that is not TLS to the TLS port", cure)
    if "ALERT" in reason:
        cause = f"it broke off the TLS handshake ({in_words(reason)})"
        cure = "let it trust the CA of modbus.tls.certificate, and check that certificate's address and dates"
        return Refusal("tls_handshake", cause, cure)
    cause = f"its TLS handshake failed ({in_words(reason) or 'it closed the connection'})"
    cure = "if it is your PLC, check that it has TLS 1.2 or later with an ECDHE cipher, and trusts the gateway's CA"
    return Refusal("tls_handshake", cause, cure)
