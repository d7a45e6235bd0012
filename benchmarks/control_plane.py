"""A real Kubernetes control plane on loopback, with no nodes: its pods are counted, but never start."""

import secrets
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

import yaml

HOST = "127.0.0.1"
# Lets an autoscaler set its own tolerance; Kubernetes 1.33 and 1.34 need to be told.
GATE = "--feature-gates=HPAConfigurableTolerance=true"


def free_port():
    with socket.create_server((HOST, 0)) as server:
        return server.getsockname()[1]


class ControlPlane:
    def __init__(self, programs, folder):
        self.programs, self.folder = programs, folder
        self.certificate, self.key = folder / "tls.crt", folder / "tls.key"
        self.port, self.token = free_port(), secrets.token_hex()

    def kubectl(self, *words, documents=(), check=True):
        command = [self.programs / "kubectl", "--kubeconfig=config", "--cache-dir=cache", *words]
        text = yaml.safe_dump_all(documents)
        done = subprocess.run(
            command, input=text, cwd=self.folder, capture_output=True, text=True, timeout=60
        )
        if check and done.returncode:
            raise RuntimeError(done.stderr)
        return done

    def wait_for(self, path):
        deadline = time.monotonic() + 90
        while (done := self.kubectl("get", "--raw", path, check=False)).returncode:
            if time.monotonic() > deadline:
                logs = (log.read_text()[-2000:] for log in self.folder.glob("*.log"))
                raise TimeoutError("\n".join([done.stderr, *logs]))
            time.sleep(1)

    @contextmanager
    def process(self, name, flags):
        command = [self.programs / name, *flags.split()]
        with (
            (self.folder / f"{name}.log").open("w") as log,
            subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log) as process,
        ):
            try:
                yield
            finally:
                process.kill()

    def controllers(self, period):
        return self.process(
            "kube-controller-manager",
            f"""--kubeconfig=config --secure-port=0 --leader-elect=false {GATE}
            --controllers=horizontalpodautoscaling,deployment,replicaset
            --kube-api-qps=500 --kube-api-burst=500 --horizontal-pod-autoscaler-sync-period={period}s""",
        )

    def write_credentials(self):
        request = f"""openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=loopback
            -addext subjectAltName=IP:{HOST} -keyout tls.key -out tls.crt"""
        subprocess.run(request.split(), cwd=self.folder, check=True, capture_output=True)
        (self.folder / "tokens").write_text(f"{self.token},admin,1,system:masters\n")
        cluster = {"server": f"https://{HOST}:{self.port}", "certificate-authority": str(self.certificate)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "local", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": self.token}}],
            "contexts": [{"name": "local", "context": {"cluster": "local", "user": "admin"}}],
            "current-context": "local",
        }
        (self.folder / "config").write_text(yaml.safe_dump(config))


@contextmanager
def control_plane(programs, folder):
    plane, (store, peer) = ControlPlane(programs, folder), (f"http://{HOST}:{free_port()}" for _ in range(2))
    plane.write_credentials()
    etcd = f"""--data-dir=etcd --unsafe-no-fsync --listen-client-urls={store} --advertise-client-urls={store}
        --listen-peer-urls={peer} --initial-advertise-peer-urls={peer} --initial-cluster=default={peer}"""
    server = f"""--etcd-servers={store} --bind-address={HOST} --advertise-address={HOST}
        --secure-port={plane.port} --tls-cert-file=tls.crt --tls-private-key-file=tls.key
        --token-auth-file=tokens --authorization-mode=RBAC --endpoint-reconciler-type=none
        --service-account-issuer=https://{HOST} --service-account-key-file=tls.key
        --service-account-signing-key-file=tls.key --disable-admission-plugins=ServiceAccount
        --service-cluster-ip-range=10.0.0.0/24 {GATE}"""
    with ExitStack() as stack:
        stack.enter_context(plane.process("etcd", etcd))
        stack.enter_context(plane.process("kube-apiserver", server))
        plane.wait_for("/readyz")
        yield plane
