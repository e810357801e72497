"""A gateway with a TLS port, and its clients."""

import contextlib
import ssl

from tests.certificates import Authority
from tests.rig import Plc, until

TABLE = '[modbus.tls]\nlisten = "127.0.0.1:0"\ncertificate = "server.pem"\nkey = "server.key"\nca = "ca.pem"\n'
OPERATORS_WRITE = 'write_roles = ["operator"]\n'


def add_tls(gateway, keys=OPERATORS_WRITE):
    """Returns the CA of the gateway and of its clients."""
    authority = Authority(gateway.folder)
    authority.issue("server")
    gateway.extra = TABLE + keys
    return authority


def tls_port(gateway):
    until(lambda: gateway.status()["tls"]["ready"], lambda: f"the TLS process:\n{gateway.log}")
    return int(gateway.status()["tls"]["listen"].rpartition(":")[2])


def tls_plc(port, context, **options):
    plc = Plc(port, **options)
    plc.socket = context.wrap_socket(plc.socket, server_hostname="127.0.0.1")
    return plc


def client_hello():
    outgoing = ssl.MemoryBIO()
    with contextlib.suppress(ssl.SSLWantReadError):
        ssl.create_default_context().wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname="gateway").do_handshake()
    return outgoing.read()
