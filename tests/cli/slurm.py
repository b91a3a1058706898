"""A real SLURM of one node, on loopback, for as long as a test needs it."""

import contextlib
import getpass
import ipaddress
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import psutil

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "sinfo", "scancel", "scontrol")
CPUS = 2
_PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])


def why_not():
    """The reason that it cannot be started here, if there is one."""
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=_PATH)]:
        packages = "slurmctld, slurmd, slurm-client and munge"
        return f"SLURM is not installed: no {', '.join(missing)} (on Debian: {packages})"
    if os.geteuid():
        return "slurmd needs root to start jobs"
    with contextlib.suppress(OSError):
        if ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
            return None
    return "SLURM listens on the address of the host's name, which is not on loopback here"


def _free_ports(count):
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def _configuration(folder):
    controller, node = _free_ports(2)
    settings = {
        "ClusterName": "tests",
        "SlurmUser": getpass.getuser(),
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": controller,
        "SlurmdPort": node,
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        # A requeued job waits until its credential has expired.
        "AuthInfo": f"socket={folder / 'socket'},cred_expire=10",
        "SchedulerParameters": "sched_interval=2,batch_sched_delay=0",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "ProctrackType": "proctrack/linuxproc",
        "SlurmdParameters": "config_overrides",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder / "spool",
        **{f"{daemon}PidFile": folder / f"{daemon}.pid" for daemon in ("Slurmctld", "Slurmd")},
        "NodeName": f"localhost NodeAddr=127.0.0.1 CPUs={CPUS}",
        "PartitionName": "all Nodes=ALL Default=YES",
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


def _wait(condition, folder):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, (folder / "daemons.log").read_text()
        time.sleep(0.2)


@contextlib.contextmanager
def cluster():
    """It gives the value for SLURM_CONF."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # short, for the socket
        (conf := folder / "slurm.conf").write_text(_configuration(folder))
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(secrets.token_bytes(64))
        (folder / "spool").mkdir()
        log = stack.enter_context((folder / "daemons.log").open("w"))
        options = {"env": os.environ | {"SLURM_CONF": str(conf), "PATH": _PATH}, "cwd": folder}

        def start(*words):
            daemon = stack.enter_context(subprocess.Popen(words, stdout=log, stderr=log, **options))
            stack.callback(daemon.terminate)
            return psutil.Process(daemon.pid)

        def output(*words):
            return subprocess.run(words, capture_output=True, text=True, **options).stdout

        files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "-Ff", *(f"--{key}={folder / name}" for key, name in files.items()))
        _wait((folder / "socket").exists, folder)
        daemons = [start("slurmctld", "-D"), start("slurmd", "-D", "-N", "localhost")]
        _wait(lambda: "idle" in output("sinfo", "-h"), folder)
        for connection in (each for daemon in daemons for each in daemon.net_connections()):
            assert ipaddress.ip_address(connection.laddr.ip).is_loopback
        try:
            yield conf
        finally:
            output("scancel", "--signal=KILL", "--full", "--partition=all")
            _wait(lambda: "idle" in output("sinfo", "-h"), folder)
