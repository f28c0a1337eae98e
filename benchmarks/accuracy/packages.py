"""Files inside pinned releases of packages, which pip fetches and never installs."""

import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple


class Package(NamedTuple):
    name: str
    version: str
    authors: str
    licence: str
    sdist: bool = False

    @property
    def credit(self) -> str:
        return f"{self.name} {self.version} ({self.authors}; {self.licence})"

    def read(self, path: str) -> bytes:
        """The file at `path` in the wheel, or under the top folder of the sdist."""
        archive = self._fetch()
        if not self.sdist:
            with zipfile.ZipFile(archive) as wheel:
                return wheel.read(path)
        with tarfile.open(archive) as sdist:
            top = archive.name.removesuffix(".tar.gz")
            file = sdist.extractfile(f"{top}/{path}")
            if file is None:
                raise KeyError(f"{path} is not a file in {archive.name}")
            return file.read()

    def _fetch(self) -> Path:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = cache / "jaxdiff" / "recordings" / f"{self.name}-{self.version}"
        pattern = "*.tar.gz" if self.sdist else "*.whl"
        if not any(folder.glob(pattern)):
            folder.mkdir(parents=True, exist_ok=True)
            # An interrupted download must not pass for a whole one.
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                command = [sys.executable, "-m", "pip", "download", "--quiet"]
                command += ["--no-deps", "--ignore-requires-python", "--dest", scratch]
                command += ["--no-binary" if self.sdist else "--only-binary", self.name]
                subprocess.run([*command, f"{self.name}=={self.version}"], check=True)
                (archive,) = Path(scratch).glob(pattern)
                archive.replace(folder / archive.name)
        return next(folder.glob(pattern))


TRAFFIC = Package("traffic", "2.13", "Xavier Olive", "MIT")
KINEMATICS = Package("scikit-kinematics", "0.10.4", "Thomas Haslwanter", "BSD-3-Clause")
GAITMAP = Package(
    "gaitmap",
    "2.6.0",
    "Arne Kuederle, Martin Ullrich, Nils Roth, Malte Ollenschlaeger, Alzhraa Ahmed, "
    "Hamid Moradi, Raul C. Simpetru, Dominik Prossel, Liv Herzer, Max Stahlke and "
    "Felix Kluge",
    "MIT",
    sdist=True,
)
DIVEMOVE = Package("scikit-diveMove", "0.3.3", "Sebastian Luque", "GNU AGPL, version 3")
