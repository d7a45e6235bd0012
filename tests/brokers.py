"""A real Apache Kafka broker on free loopback ports, started as `make kafka` starts one."""

import importlib.util
import subprocess
from pathlib import Path

from daemons import TIMEOUT

SCRIPT = Path(__file__).resolve().parents[1] / "deploy" / "kafka" / "broker.py"
_spec = importlib.util.spec_from_file_location("kafka_launcher", SCRIPT)
launcher = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(launcher)


class Broker:
    def __init__(self, folder, overrides=None, port=None):
        self.port = port or launcher.free_port()
        self.bootstrap = f"127.0.0.1:{self.port}"
        self.log = folder / "broker.log"
        self._settings = launcher.prepare(folder, self.port, overrides)
        self._process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop(kill=True)

    def start(self):
        with self.log.open("a") as log:
            command = launcher.java("kafka.Kafka", str(self._settings))
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            launcher.wait_until_serving(self._process, self.port)
        except BaseException as error:
            self.stop(kill=True)
            error.add_note(self.log.read_text()[-3000:])
            raise

    def stop(self, kill=False):
        if kill:
            self._process.kill()
        else:
            self._process.terminate()
        self._process.wait(TIMEOUT)

    def restart(self, kill=False):
        """On the same data and port."""
        self.stop(kill)
        self.start()

    def tool(self, name, *arguments, feed=b""):
        """The output of one of Kafka's own programs, such as `ConsoleProducer`."""
        arguments = ("--bootstrap-server", self.bootstrap, *map(str, arguments))
        command = launcher.java(f"org.apache.kafka.tools.{name}", *arguments)
        done = subprocess.run(command, input=feed, capture_output=True, timeout=TIMEOUT)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout
