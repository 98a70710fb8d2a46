"""A Mosquitto broker on loopback, a device that talks to it, and `covnet bridge` as a process."""

import getpass
import json
import os
import select
import socket
import socketserver
import subprocess
import sys
import threading
from contextlib import suppress

from paho.mqtt import client as mqtt

from tests.faults.processes import free_port
from tests.support import wait_for


class Mosquitto:
    def __init__(self, program, folder, **options):
        self.port, self._program, self._folder = free_port(), program, folder
        self.url = f"mqtt://127.0.0.1:{self.port}"
        defaults = {"allow_anonymous": "true", "max_queued_messages": 0, "user": getpass.getuser()}
        options = {"listener": f"{self.port} 127.0.0.1", "set_tcp_nodelay": "true"} | defaults | options
        self._config = folder / f"mosquitto-{self.port}.conf"
        self._config.write_text("".join(f"{name} {value}\n" for name, value in options.items()))

    def start(self):
        with self._config.with_suffix(".log").open("a") as log:
            self.process = subprocess.Popen([self._program, "-c", self._config], cwd=self._folder, stderr=log)
        wait_for(self._answers)

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def _answers(self):
        assert self.process.poll() is None, self._config.with_suffix(".log").read_text()
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True


class Device:
    """`seen` holds the last payload on each topic that it watches."""

    def __init__(self, broker, login=None, tls=None):
        self.seen = {}
        self._client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _client, _data, message: self.seen.update({message.topic: message.payload})
        if login:
            client.username_pw_set(*login)
        if tls:
            client.tls_set_context(tls)
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        wait_for(client.is_connected)

    def publish(self, messages, qos=1, retain=False):
        """Publish (topic, payload) pairs. At QoS 1, the broker has them all when this returns."""
        for topic, payload in messages:
            text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
            last = self._client.publish(topic, text, qos, retain)
        last.wait_for_publish(60)

    def watch(self, topics):
        self._client.subscribe(topics)

    def json(self, topic):
        return json.loads(self.seen.get(topic) or "{}")

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
        self._client.on_message = self._client = None  # paho closes its last sockets only when it is freed


class BridgeProcess:
    def __init__(self, folder, *args, env=None):
        self._command = [
            sys.executable,
            "-m",
            "covnet",
            "bridge",
            *map(str, args),
            "--state-dir",
            str(folder),
        ]
        self._env = {key: value for key, value in os.environ.items() if not key.startswith("COVNET_")}
        self._env |= env or {}
        folder.mkdir(exist_ok=True)
        self._log = folder / f"output-{id(self)}"
        self._log.touch()

    def launch(self):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(self._command, env=self._env, stdout=log, stderr=log)

    def start(self):
        before = self.output.count('"subscribed"')
        self.launch()
        self.wait_for('"subscribed"', before + 1)

    def wait_for(self, words, times=1):
        wait_for(lambda: self.output.count(words) >= times or self.process.poll() is not None)
        assert self.output.count(words) >= times, self.output

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.output

    @property
    def output(self):
        return self._log.read_text()


class Middleman(socketserver.ThreadingTCPServer):
    """Stands before a broker. With `refusal`, it answers MQTT 5 with those bytes and hangs up.

    While `is_deaf`, nothing that the client sends reaches the broker.
    """

    daemon_threads = True

    def __init__(self, broker, refusal=None):
        super().__init__(("127.0.0.1", 0), None)
        self.url = f"mqtt://127.0.0.1:{self.server_address[1]}"
        self.is_deaf, self._broker, self._refusal = False, broker, refusal
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, client, _address):
        hello = client.recv(65536)
        if self._refusal is not None and b"MQTT\x05" in hello:
            return client.sendall(self._refusal)
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._broker.port)) as broker:
            broker.sendall(hello)
            while data := (source := select.select([client, broker], [], [])[0][0]).recv(65536):
                if source is broker:
                    client.sendall(data)
                elif not self.is_deaf:
                    broker.sendall(data)
        return None
