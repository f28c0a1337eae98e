"""Methods in files.

A file is a zip archive. Its `method.json` has the format's version, and the method as a
tree of class names and fields. Each array is an entry of little-endian bytes.
"""

import dataclasses
import json
import os
import secrets
import sys
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_integer, is_traced
from .._core.containers import is_number
from .validity import check_module

VERSION = 3
_HEADER = "method.json"
# Fields that an older file may lack, and what stands for them.
_ADDED: dict[str, dict] = {
    "Estimate": {"findings": None},
    "Fitted": {"std": None, "cov": None},
    "Run": {"observed": None},
    "Wavelet": {"extend": True},
}


def module_classes(base: Any = eqx.Module) -> set[type]:
    """All of this package that have been imported."""
    found = set()
    for cls in base.__subclasses__():
        found |= {cls} if cls.__module__.split(".")[0] == "jaxdiff" else set()
        found |= module_classes(cls)
    return found


def _classes() -> dict[str, type]:
    """By name alone, so that a class may move between files."""
    kept = (x for x in module_classes() if not x.__module__.startswith("jaxdiff.fem"))
    return {cls.__name__: cls for cls in kept}


def _encode(x: Any, where: str, arrays: list[bytes]) -> Any:
    if x is None or isinstance(x, bool | int | float | str):
        return x
    if eqx.is_array(x):
        array = np.asarray(x)
        arrays.append(
            (array if sys.byteorder == "little" else array.byteswap()).tobytes()
        )
        return {
            "array": len(arrays) - 1,
            "dtype": array.dtype.name,
            "shape": array.shape,
        }
    if type(x) in (tuple, list):
        items = [_encode(item, f"{where}[{k}]", arrays) for k, item in enumerate(x)]
        return {type(x).__name__: items}
    if type(x) is dict and all(isinstance(key, str) for key in x):
        return {"dict": {k: _encode(x[k], f"{where}[{k!r}]", arrays) for k in x}}
    if _classes().get(type(x).__name__) is not type(x):
        raise TypeError(
            f"{where} is of type {type(x).__name__}, which a file cannot hold: only "
            "jaxdiff's own methods, with no functions in them. Save the leaves with "
            "equinox.tree_serialise_leaves instead."
        )
    module: Any = x
    fields = {
        f.name: _encode(getattr(x, f.name), f"{where}.{f.name}", arrays)
        for f in dataclasses.fields(module)
    }
    return {"class": type(x).__name__, "fields": fields}


def save(path: str | os.PathLike, method: Any) -> None:
    """Write a smoother, mixture, operator, linear model or its estimator to a file.

    The file has the classes, the discrete settings and the leaves. If saving fails,
    what was at `path` stays as it was.

    Use this, not `pickle`, to keep a method: a pickle holds private module paths.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jd.save(f"{folder}/rts.jd", jd.RTS(cutoff=3.0))
        ...     jd.load(f"{folder}/rts.jd")
        RTS(order=2, cutoff=3)
    """
    if not isinstance(method, eqx.Module) or not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"Call save(path, method), not save({type(path).__name__}, "
            f"{type(method).__name__})."
        )
    if is_traced(method):
        raise TypeError("save needs concrete values. Call it outside the transform.")
    arrays: list[bytes] = []
    header = {"format": "jaxdiff", "version": VERSION}
    header["method"] = _encode(method, "method", arrays)
    path = Path(path).resolve()
    draft = path.with_name(f".{secrets.token_hex(8)}.draft")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header, indent=1))
                for k, data in enumerate(arrays):
                    archive.writestr(f"{k}.bin", data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except FileNotFoundError as error:
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r}.") from error
    finally:
        draft.unlink(missing_ok=True)


class _Reader:
    """Decodes a header. Each array is read once, so the file's size bounds memory."""

    def __init__(self, archive: Any):
        self.archive, self.classes = archive, _classes()
        self.unread = set(archive.namelist() if archive else ())

    def array(self, x: dict) -> jax.Array:
        name, dtype = f"{x['array']}.bin", jnp.dtype(x["dtype"])
        if name not in self.unread:
            raise ValueError(f"the array {name} is missing, or mentioned twice")
        if (
            dtype.name != x["dtype"]
            or not is_number(dtype)
            or min(x["shape"], default=0) < 0
        ):
            raise ValueError(f"the array {name} has a bad dtype or shape")
        self.unread.remove(name)
        array = np.frombuffer(self.archive.read(name), dtype)
        array = array if sys.byteorder == "little" else array.byteswap()
        with np.errstate(over="ignore"):
            array = array.astype(jax.dtypes.canonicalize_dtype(dtype))
        return jax.device_put(array.reshape(x["shape"]))

    def module(self, name: str, given: dict) -> eqx.Module:
        if name.startswith(("_", "Abstract")):
            raise ValueError(f"{name} is no method")
        if name == "StormerVerlet":  # It is imported on demand.
            from .._simulate.stormer_verlet import StormerVerlet

            self.classes[name] = StormerVerlet
        # A constructor may take other arguments than the fields, or refuse a tuned NaN.
        method: Any = object.__new__(self.classes[name])
        fields, given = dataclasses.fields(method), _ADDED.get(name, {}) | given
        if {f.name for f in fields} != set(given):
            raise ValueError(f"{name} has other fields")
        for field in fields:
            value = self.decode(given[field.name])
            if field.metadata.get("static") and "converter" in field.metadata:
                value = field.metadata["converter"](value)
            elif "Array" in str(field.type) and type(value) in (int, float):
                value = jnp.asarray(value, float)  # As `tree_at` may have left it.
            object.__setattr__(method, field.name, value)
        check_module(method)
        return method

    def decode(self, x: Any) -> Any:
        if not isinstance(x, dict):
            return x
        if "array" in x:
            return self.array(x)
        for kind in (tuple, list):
            if kind.__name__ in x:
                return kind([self.decode(item) for item in x[kind.__name__]])
        if "dict" in x:
            return {key: self.decode(item) for key, item in x["dict"].items()}
        return self.module(x["class"], x["fields"])


def encode_settings(x: Any, where: str) -> Any:
    """A static field, which holds no array, as JSON."""
    return _encode(x, where, [])


def decode_settings(x: Any) -> Any:
    return _Reader(None).decode(x)


class _NewerError(ValueError):
    pass


def load(path: str | os.PathLike) -> Any:
    """The method in a file of `save`'s. It runs no code from the file.

    Leaves keep their dtype, but float64 becomes float32 unless JAX has it enabled.

    Returns:
        The method that was saved.

    Raises:
        ValueError: If the file is damaged, or from a newer jaxdiff.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jd.save(f"{folder}/rts.jd", jd.RTS(cutoff=3.0))
        ...     jd.load(f"{folder}/rts.jd")
        RTS(order=2, cutoff=3)
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if any(entry.compress_type for entry in archive.infolist()):
                    raise ValueError("it is compressed")
                claimed = sum(entry.file_size for entry in archive.infolist())
                if claimed > os.fstat(file.fileno()).st_size:
                    raise ValueError("its entries overlap")
                header = json.loads(archive.read(_HEADER))
                if as_integer(header["version"], "version", 1) > VERSION:
                    raise _NewerError(
                        f"{os.fspath(path)!r} has format {header['version']}, and this "
                        f"jaxdiff reads up to {VERSION}. Upgrade to a newer one."
                    )
                method = _Reader(archive).decode(header["method"])
                if header["format"] != "jaxdiff" or not isinstance(method, eqx.Module):
                    raise ValueError("it holds no method")
                return method
        except _NewerError:
            raise
        except Exception as error:
            raise ValueError(
                f"{os.fspath(path)!r} is damaged, or was not written by jd.save "
                f"({type(error).__name__}: {error})."
            ) from error
