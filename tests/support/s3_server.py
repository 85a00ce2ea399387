"""A real S3 server, SeaweedFS, in a network namespace that has nothing but loopback."""

import contextlib
import ctypes
import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from support.machine import eventually, run

PROGRAM = Path(sys.executable).with_name("weed")
ACCESS_KEY, SECRET_KEY, REGION = "VOLREPTESTKEY", "not-a-real-secret", "us-east-1"
PORT = 8333
ENDPOINT = f"http://127.0.0.1:{PORT}"

_CLONE_NEWNET = 0x40000000


@contextlib.contextmanager
def only_loopback():
    """Moves this thread, and all that it starts, to where no client can reach AWS or a metadata service by default."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as outside:
        if libc.unshare(_CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "cannot make a network namespace")
        try:
            run("ip", "link", "set", "lo", "up")
            yield
        finally:
            if libc.setns(outside.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "cannot leave the network namespace")


@contextlib.contextmanager
def running_server():
    with only_loopback(), tempfile.TemporaryDirectory(prefix="volrep-s3-") as folder:
        keys = {"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}
        identity = {"name": "tester", "credentials": [keys], "actions": ["Admin", "Read", "Write", "List"]}
        Path(folder, "s3.json").write_text(json.dumps({"identities": [identity]}))
        options = (
            f"-dir={folder} -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -master.volumeSizeLimitMB=1024 "
            f"-volume.max=500 -volume.minFreeSpace=100MiB -filer.localSocket={folder}/filer.sock -s3 -s3.port={PORT} "
            f"-s3.config={folder}/s3.json -s3.localSocket={folder}/s3.sock -s3.autoCreateBucket=false -s3.iam=false "
            "-s3.port.iceberg=0 -s3.port.lance=0"
        )
        # It also makes sockets with fixed names in /tmp, which a second server would take from it.
        private = f'cd {folder} && mount -t tmpfs none /tmp && mkdir -p {folder} && mount -c --bind . {folder} && "$@"'
        command = ["unshare", "--mount", "--pid", "--kill-child", "sh", "-c", private, "sh"]
        with PROGRAM.open("rb") as program, Path(folder, "log").open("wb") as log:
            words = [*command, f"/proc/self/fd/{program.fileno()}", "server", *options.split()]
            server = subprocess.Popen(words, stdout=log, stderr=log, pass_fds=[program.fileno()])
        try:

            def listens():
                assert server.poll() is None, Path(folder, "log").read_text()
                with socket.socket() as probe:
                    return probe.connect_ex(("127.0.0.1", PORT)) == 0

            eventually(listens, 120)
            bucket = new_bucket()
            eventually(lambda: request("PUT", f"{bucket}/ready", "ready")[0] == 200, 60)
            yield
        finally:
            server.kill()
            server.wait()


def request(method, path, body="", headers=()):
    """The status and the body. It is signed by curl, so it shares nothing with the client under test."""
    done = run(
        "curl", "--silent", "--noproxy", "*", "--aws-sigv4", f"aws:amz:{REGION}:s3", "--request", method,
        "--user", f"{ACCESS_KEY}:{SECRET_KEY}", "--write-out", "%{http_code}", "--data-binary", body,
        *(f"-H{header}" for header in ("x-amz-content-sha256: UNSIGNED-PAYLOAD", "Content-Type: text/xml", *headers)),
        f"{ENDPOINT}/{path}",
    )  # fmt: skip
    return int(done.stdout[-3:]), done.stdout[:-3]


def new_bucket(*headers):
    name = f"bucket-{secrets.token_hex(4)}"
    answer = request("PUT", name, headers=headers)
    assert answer[0] == 200, answer
    return name


def environment_for(endpoint=ENDPOINT, base=os.environ):
    """Without the settings of whoever runs the tests."""
    kept = {name: text for name, text in base.items() if not name.startswith("AWS_") and "PROXY" not in name.upper()}
    return kept | {
        "AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY, "AWS_ENDPOINT_URL": endpoint,
        "AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }  # fmt: skip
