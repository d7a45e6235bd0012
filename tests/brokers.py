"""Real Apache Kafka brokers on free loopback ports, started as `make kafka` starts one."""

import importlib.util
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from daemons import TIMEOUT

SCRIPT = Path(__file__).resolve().parents[1] / "deploy" / "kafka" / "broker.py"
_spec = importlib.util.spec_from_file_location("kafka_launcher", SCRIPT)
launcher = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(launcher)


class Broker:
    def __init__(self, folder, overrides=None, port=None, voters=None):
        self.port = port or launcher.free_port()
        self.bootstrap = f"127.0.0.1:{self.port}"
        self.log = folder / "broker.log"
        self._settings = launcher.prepare(folder, self.port, overrides, voters)
        self._heap_megabytes = 256 if voters else 512
        self._process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop(kill=True)

    def start(self):
        with self.log.open("a") as log:
            command = launcher.java("kafka.Kafka", str(self._settings), heap_megabytes=self._heap_megabytes)
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            launcher.wait_until_serving(self._process, self.port)
        except BaseException as error:
            self.stop(kill=True)
            error.add_note(self.log.read_text()[-3000:])
            raise

    def send_signal(self, number):
        self._process.send_signal(number)

    def stop(self, kill=False):
        if self._process is None:
            return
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


class ThreeBrokers:
    """A cluster that outlasts the loss of any one node. Each is a broker and a controller."""

    SETTINGS = {  # noqa: RUF012
        "default.replication.factor": 3,
        "min.insync.replicas": 2,
        "offsets.topic.replication.factor": 3,
        "transaction.state.log.replication.factor": 3,
        "transaction.state.log.min.isr": 2,
        "broker.session.timeout.ms": 3000,
        "replica.lag.time.max.ms": 4000,
    }

    def __init__(self, folder):
        ports = set()
        while len(ports) < 6:
            ports.add(launcher.free_port())
        voters = {node: ports.pop() for node in (1, 2, 3)}

        def prepare(node, port):
            (home := folder / f"broker{node}").mkdir()
            return Broker(home, self.SETTINGS | {"node.id": node}, port, voters)

        with ThreadPoolExecutor(3) as threads:
            self.brokers = list(threads.map(prepare, voters, ports))
        self.bootstrap = ",".join(broker.bootstrap for broker in self.brokers)

    def __enter__(self):
        try:
            with ThreadPoolExecutor(3) as threads:  # together, since none serves without a quorum
                list(threads.map(Broker.start, self.brokers))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for broker in self.brokers:
            broker.stop(kill=True)
