"""A broker may lose messages without a sign. The gateway's JSON must then become true again by itself."""

import json
import signal

from tests.mqtt.brokers import findings, free_port
from tests.mqtt.scale import CONSTANT, SCALE, WEIGHT
from tests.rig import until


def subscriber_of_a_steady_weight(gateway, broker, repeat_s):
    broker.start()
    gateway.extra = broker.table + f'topic = "site"\nrepeat_s = {repeat_s}'
    gateway.channel(CONSTANT, tables=WEIGHT)
    gateway.start()
    heard = broker.subscriber()
    heard.wait_for("site/main/weight", value=5)
    return heard


def test_an_access_list_that_discards_is_named_and_the_present_follows_its_repair(gateway, broker, tmp_path):
    access_list, port = tmp_path / "acl", free_port()

    def allow(topics):
        access_list.write_text(f"topic readwrite {topics}\n")
        broker.process.send_signal(signal.SIGHUP)

    access_list.write_text("topic readwrite site/#\n")
    broker.listeners = f"listener {port} 127.0.0.1\nallow_anonymous true\nacl_file {access_list}"
    broker.start()
    gateway.extra = f'[mqtt]\nbroker = "mqtt://127.0.0.1:{port}"\ntopic = "site"\nkeepalive_s = 2\nrepeat_s = 0'
    scale = gateway.channel(SCALE, tables=WEIGHT)
    gateway.start()
    heard = broker.subscriber()
    scale.write(bytes([20]))
    heard.wait_for("site/main/weight", value=10)

    allow("other/#")
    until(lambda: "broker_discards" in findings(gateway), "the finding")
    gateway.wait_for_log("In the broker's access list, let the gateway publish and subscribe below site.")
    published = gateway.status()["mqtt"]["published"]
    scale.write(bytes([30]))
    until(lambda: gateway.status()["mqtt"]["published"] >= published + 3, "the new value to be discarded")
    assert json.loads(heard.latest["site/main/weight"])["value"] == 10

    allow("site/#")
    heard.wait_for("site/main/weight", value=15)
    until(lambda: not findings(gateway), "the finding to end")


def test_a_wrong_retained_value_is_replaced_by_the_repeat(gateway, broker):
    heard = subscriber_of_a_steady_weight(gateway, broker, repeat_s=1)
    wrong = b'{"value": 4, "good": true}'
    heard.publish("site/main/weight", wrong, retain=True)
    until(lambda: ("site/main/weight", wrong) in heard.messages, "the wrong value")
    heard.wait_for("site/main/weight", value=5)


def test_the_late_leave_of_an_old_connection_is_undone(gateway, broker):
    heard = subscriber_of_a_steady_weight(gateway, broker, repeat_s=0)
    heard.wait_for("site/status", b"online")
    heard.publish("site/main/weight", b'{"value": null, "good": false}', retain=True)
    heard.publish("site/status", b"offline", retain=True)
    until(lambda: ("site/status", b"offline") in heard.messages, "the old connection's leave")
    heard.wait_for("site/main/weight", value=5)
