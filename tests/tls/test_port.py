"""Modbus/TCP Security through the real daemon, with other people's clients."""

import contextlib
import os
import re
import signal
import socket
import ssl
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pymodbus.client import ModbusTlsClient

from gatewayd.tls import handshakes
from tests.certificates import Authority
from tests.guides.reader import blocks_of
from tests.modbus.bus import sealed
from tests.rig import PATIENCE_S, ModbusError, until
from tests.tls.site import OPERATORS_WRITE, TABLE, add_tls, tls_plc, tls_port

SCRIPT = 'gw.set("level", 42)'
TAGS = "[.tags]\nlevel = { register = 12 }"
READ = bytes.fromhex("0001 0000 0006 01 04 000C 0001")
REPLY = bytes.fromhex("0001 0000 0005 01 04 02 002A")


@pytest.fixture
def connect():
    """Makes TLS clients, and closes them at the end."""
    with contextlib.ExitStack() as clients:
        yield lambda *arguments, **options: clients.enter_context(contextlib.closing(tls_plc(*arguments, **options)))


def wait_for_refusal(gateway, text):
    def refusals():
        return [f"{refusal['cause']}; {refusal['cure']}" for refusal in gateway.status()["refusals"]]

    until(lambda: any(text in refusal for refusal in refusals()), lambda: f"{text!r} in {refusals()}")


def is_refused(connect, *arguments, **options):
    """With TLS 1.3, a client learns only at its first read that the gateway has refused it."""
    try:
        connect(*arguments, **options).inputs(12)
    except (ssl.SSLError, ConnectionError):
        return True
    return False


def test_roles_decide_who_writes_to_images_and_nodes(gateway, connect):
    authority = add_tls(gateway)
    gateway.channel(SCRIPT, tables=TAGS)
    node = gateway.channel(name="bus", serial="timeout_ms = 20000", tables="[.forward]\nnodes = [7]")
    gateway.start()
    port = tls_port(gateway)
    operator = authority.client_context(authority.issue("plc", "operator"))
    viewer = authority.client_context(authority.issue("hmi", "viewer"))

    with ModbusTlsClient("127.0.0.1", port=port, sslctx=without_host_check(operator), timeout=PATIENCE_S) as pymodbus:
        assert pymodbus.read_input_registers(12).registers == [42]
        assert not pymodbus.write_register(12, 7).isError()
    reader = connect(port, viewer, source="127.0.0.2")
    for reader.unit in (7, 1):
        with pytest.raises(ModbusError, match="01"):
            reader.write(12, 8)
    assert reader.holding(12) == [7]
    wait_for_refusal(gateway, 'add its role "viewer" to modbus.tls.write_roles')

    writer = connect(port, operator, unit=7)
    with ThreadPoolExecutor() as pool:
        reply = pool.submit(writer.request, bytes.fromhex("06 0001 0002"))
        node.expect(sealed(bytes.fromhex("07 06 0001 0002")))  # The viewer's write would have come before it.
        node.write(sealed(bytes.fromhex("07 06 0001 0002")))
        assert reply.result() == bytes.fromhex("06 0001 0002")

    [client] = [one for one in gateway.status()["clients"] if one["address"].startswith("127.0.0.2:")]
    assert (client["certificate"], client["role"], client["may_write"]) == ("hmi", "viewer", False)
    assert re.search(rf"tls +ready on 127.0.0.1:{port}, certificate valid until", gateway.cli("status").stdout)
    metrics = gateway.cli("status", "--format", "prometheus").stdout
    assert "gatewayd_tls_ready 1" in metrics
    assert 'may_write="false",role="viewer"' in metrics

    # More replies than all the buffers hold still arrive whole, at a client that takes them late.
    count = 3000
    reader.socket.sendall(b"".join(struct.pack(">HHHBBHH", n, 0, 6, 1, 4, 12, 125) for n in range(count)))
    assert gateway.plc().inputs(12) == [42]
    assert [int.from_bytes(reader.receive_exactly(259)[:2]) for _ in range(count)] == list(range(count))


def without_host_check(context):
    """pymodbus does not tell `ssl` the server's name."""
    context.check_hostname = False
    return context


def test_strangers_are_refused_with_the_reason_and_crowd_out_nobody(gateway, connect):
    authority = add_tls(gateway)
    gateway.modbus = 'allow = ["127.0.0.0/29"]'
    gateway.channel(SCRIPT, tables=TAGS)
    plain = gateway.start()
    port = tls_port(gateway)
    good = authority.client_context(authority.issue("plc", "operator"))
    old = authority.client_context(authority.issue("old", "operator"))
    old.set_ciphers("DEFAULT:@SECLEVEL=0")
    with pytest.deprecated_call():
        old.minimum_version = old.maximum_version = ssl.TLSVersion.TLSv1_1
    other_ca = Authority(gateway.folder, "other")
    strangers = {
        "showed no certificate": authority.client_context(),
        "has expired": authority.client_context(authority.issue("expired", "operator", days=(-9, -1))),
        "is not valid yet": authority.client_context(authority.issue("early", "operator", days=(1, 9))),
        "is not from a CA in modbus.tls.ca": authority.client_context(other_ca.issue("foreign", "operator")),
        "marked critical": authority.client_context(authority.issue("critical", "operator", is_role_critical=True)),
        "TLS 1.2 or later": old,
    }
    for reason, context in strangers.items():
        assert is_refused(connect, port, context), reason
        wait_for_refusal(gateway, reason)
        gateway.wait_for_log(reason)
    assert is_refused(connect, port, good, source="127.0.0.9")
    wait_for_refusal(gateway, "add it to modbus.allow")
    with socket.create_connection(("127.0.0.1", port)) as not_tls:
        not_tls.sendall(READ)
        wait_for_refusal(gateway, "not TLS")

    plc = connect(port, good)
    for _ in range(20):  # These clients reset their connections at once.
        with socket.create_connection(("127.0.0.1", port)) as hasty:
            hasty.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            hasty.sendall(b"\x16")
    with contextlib.ExitStack() as silent:
        for _ in range(2 * handshakes.MAX_OPEN):
            silent.enter_context(socket.create_connection(("127.0.0.1", port)))
        wait_for_refusal(gateway, "too many were open")
        assert connect(port, good).inputs(12) == plc.inputs(12) == plain.inputs(12) == [42]
        assert gateway.status()["tls"]["handshakes_open"] <= handshakes.MAX_OPEN
    assert len(gateway.status()["clients"]) == 3


def test_reload_renews_certificates_and_roles_and_drops_no_client(gateway, connect):
    authority = add_tls(gateway)
    gateway.channel(SCRIPT, tables=TAGS)
    plain = gateway.start()
    port = tls_port(gateway)
    context = authority.client_context(authority.issue("plc", "operator"))
    plc = connect(port, context)

    def serial_number():
        return connect(port, context).socket.getpeercert()["serialNumber"]

    first = serial_number()
    authority.issue("server", days=(-9, -1))
    refused = gateway.reload()
    assert refused.returncode and "server.pem) expired on" in refused.stderr
    assert serial_number() == first

    authority.issue("server")
    gateway.extra = TABLE + OPERATORS_WRITE + "allow_write = []"
    plc.write(12, 1)
    assert gateway.reload().returncode == 0
    until(lambda: serial_number() != first, "the new certificate")
    assert plc.holding(12) == [1]
    with pytest.raises(ModbusError, match="01"):
        plc.write(12, 2)

    # A port that is taken refuses the reload, and the old one goes on.
    gateway.extra = TABLE.replace(":0", f":{gateway.port}")
    assert "change modbus.tls.listen" in gateway.reload().stderr
    assert connect(port, context).inputs(12) == plc.inputs(12) == [42]

    gateway.extra = TABLE
    gateway.config.write_text(gateway.write_config().read_text().replace('"127.0.0.1:0"', '"off"', 1))
    assert gateway.cli("reload").returncode == 0
    assert plain.socket.recv(1) == b""
    with pytest.raises(ConnectionRefusedError):
        gateway.plc()
    assert plc.inputs(12) == [42]

    os.kill(gateway.status()["tls"]["pid"], signal.SIGKILL)
    gateway.wait_for_log("tls: its process died")
    assert connect(port, context).inputs(12) == [42]

    gateway.extra = ""
    assert gateway.reload().returncode == 0
    assert gateway.status()["tls"] is None
    with pytest.raises(ConnectionRefusedError):
        connect(port, context)


def test_a_reload_gives_the_plain_port_to_tls(gateway, connect):
    def reload_with(plain):
        gateway.config.write_text(gateway.write_config().read_text().replace("127.0.0.1:0", plain, 1))
        return gateway.cli("reload")

    gateway.channel(SCRIPT, tables=TAGS)
    gateway.start()
    authority = add_tls(gateway)
    gateway.extra = TABLE.replace(":0", f":{gateway.port}")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "change modbus.listen" in reload_with(f"127.0.0.1:{taken.getsockname()[1]}").stderr
    assert gateway.plc().inputs(12) == [42]

    assert reload_with("off").returncode == 0
    assert tls_port(gateway) == gateway.port
    assert connect(gateway.port, authority.client_context(authority.issue("plc"))).inputs(12) == [42]


def test_a_named_plc_outlasts_strangers_from_many_addresses_whose_list_stays_short(gateway):
    authority = add_tls(gateway, OPERATORS_WRITE + 'allow_write = ["127.0.0.9"]')
    gateway.channel(SCRIPT, tables=TAGS)
    gateway.start()
    port = tls_port(gateway)
    context = authority.client_context(authority.issue("plc"))
    with contextlib.ExitStack() as sockets:

        def connect_from(host):
            return sockets.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE_S, (host, 0)))

        slow_plc = connect_from("127.0.0.9")
        for number in range(1, 2 * handshakes.MAX_OPEN):
            connect_from(f"127.0.1.{number}")
        wait_for_refusal(gateway, "too many were open")
        plc = sockets.enter_context(context.wrap_socket(slow_plc, server_hostname="127.0.0.1"))
        plc.sendall(READ)
        assert plc.recv(99) == REPLY
    until(lambda: len(gateway.status()["refusals"]) > 20)
    assert "older ones, which --format json lists" in gateway.cli("status").stdout


def test_a_certificate_outside_its_dates_shows_everywhere_until_it_is_renewed(gateway):
    authority = add_tls(gateway)
    authority.issue("server", days=(1, 99))
    gateway.channel(SCRIPT, tables=TAGS)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(gateway.folder / "notify"))
        systemd.settimeout(PATIENCE_S)
        gateway.start(env=os.environ | {"NOTIFY_SOCKET": systemd.getsockname()})
        until(lambda: b"STATUS=tls: modbus.tls.certificate" in systemd.recv(4096))
    assert "gatewayd_tls_ready 0" in gateway.cli("status", "--format", "prometheus").stdout
    assert re.search(r"not valid until .*, and the clock shows \S+ \d\d:\d\d UTC", gateway.log)
    authority.issue("server")
    assert gateway.reload().returncode == 0
    gateway.wait_for_log("tls: the port is ready again")
    assert gateway.status()["tls"]["ready"]


def test_missing_key_stops_only_tls_and_no_other_process_ever_holds_it(gateway, connect):
    authority = add_tls(gateway)
    key = gateway.folder / "server.key"
    hidden = key.rename(gateway.folder / "hidden")
    gateway.channel(SCRIPT, tables=TAGS)
    assert gateway.start().inputs(12) == [42]
    gateway.wait_for_log("server.key) is unreadable: there is no such file")
    assert gateway.reload().returncode == 0
    hidden.rename(key)
    assert connect(tls_port(gateway), authority.client_context(authority.issue("plc"))).inputs(12) == [42]

    gateway.channel(SCRIPT + " -- edited", tables=TAGS)
    assert gateway.reload().returncode == 0
    status = gateway.status()
    pids = status["pid"], status["channels"]["main"]["pid"], status["tls"]["pid"]
    assert ["/_ssl." in Path(f"/proc/{pid}/maps").read_text() for pid in pids] == [False, False, True]


def test_the_guide_makes_certificates_that_work(gateway):
    """Only the commands that need a Pi or root are left out."""
    blocks = blocks_of("certificates.md")
    making, installing, trying, renewing = (
        text.replace("192.168.10.20", "127.0.0.1") for kind, text in blocks if kind == "sh"
    )
    subprocess.run(["sh", "-n"], input=installing, text=True, check=True)
    folder = gateway.folder / "tls"
    folder.mkdir()

    def run(commands):
        return subprocess.run(["sh", "-ec", commands], cwd=folder, capture_output=True, check=True, timeout=60).stdout

    run(making)
    [table] = (text for kind, text in blocks if kind == "toml")
    (gateway.folder / "conf.d").mkdir()
    (gateway.folder / "conf.d/tls.toml").write_text(table.replace("0.0.0.0:802", "127.0.0.1:0"))
    gateway.channel(SCRIPT, tables=TAGS)
    gateway.start()
    assert gateway.cli("check").returncode == 0
    command = trying.replace(":802", f":{tls_port(gateway)}")
    assert b"Verify return code: 0 (ok)" in run(command)

    run(renewing)
    assert gateway.reload().returncode == 0
    for version in ("-tls1_2", "-tls1_3"):
        arguments = [*command.replace("\\\n", "").removesuffix("</dev/null\n").split(), "-quiet", version]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(arguments, cwd=folder, bufsize=0, **pipes) as client:
            try:
                client.stdin.write(READ)
                assert client.stdout.read(len(REPLY)) == REPLY
                latest = gateway.status()["clients"][-1]
                assert (latest["role"], latest["may_write"]) == ("operator", True)
            finally:
                client.kill()
