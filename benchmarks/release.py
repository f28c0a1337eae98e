"""An earlier release of the package, to compare with. It needs a clone's history."""

import contextlib
import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "367893e9275c71efd5b30fc19b882e9ca0c7c5d8"


@contextlib.contextmanager
def unpacked() -> Iterator[Path]:
    """A scratch folder that holds its `jaxdiff`."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxdiff"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)
