"""A call in a new Python, timed from its launch: `python -m benchmarks.fresh FILE`."""

import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def in_a_new_python(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the seconds until it was there. That Python imports only what it needs."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "call")).write_bytes(pickle.dumps(call))
        begun = time.time()
        subprocess.run([sys.executable, "-m", "benchmarks.fresh", path], check=True)
        result, ended = pickle.loads(path.read_bytes())
    return result, ended - begun


def default_run(action: Any, **keys: Any) -> tuple[Any, float]:
    """The series of a run in a folder, and its seconds of sampling."""
    import torchmmc

    with tempfile.TemporaryDirectory() as folder:
        run = torchmmc.sample(action, seed=1, folder=folder, progress=False, **keys)
        return dict(run.samples), run.summary["seconds"]["sampling"]


if __name__ == "__main__":
    file = Path(sys.argv[1])
    file.write_bytes(pickle.dumps((pickle.loads(file.read_bytes())(), time.time())))
