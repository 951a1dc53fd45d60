"""Atomic writes, and the versioned JSON documents that aoilab stores.

A document's first two keys are its `format` and `version`. Fitted distributions are saved and loaded here. The other
kinds are filled by their own modules, and record the software versions that this one gives.
"""

import hashlib
import json
import math
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from analytic import validation
from analytic.distributions.phase_type import MAX_ORDER, Branch, ErlangMixture
from analytic.fitting import Fit

# The newest version of each stored format. Every older one must keep opening.
VERSIONS = {"fit": 1, "baseline": 2, "study": 2, "reproduction": 2}


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """An atomic write: yields a temporary path, which is renamed to `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        raise ValueError(f"{path} is a folder, where a file is needed")
    if path.exists() and not path.is_file():  # a pipe or a device is written to, never replaced
        yield path
        return
    path = path.resolve()
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 atomically, with the same line ends on every platform."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(text.encode())


def document_text(kind: str, content: dict[str, Any]) -> str:
    """The JSON text of a document, in the newest version of its kind."""
    return json.dumps({"format": f"aoilab-{kind}", "version": VERSIONS[kind], **content}, indent=1, default=repr) + "\n"


def load_document(path: Path, kind: str) -> dict[str, Any]:
    """The content of a document. Raises ValueError if it is damaged, of another kind, or too new."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != f"aoilab-{kind}":
        raise ValueError(f"{path} is not an aoilab {kind} file, or is damaged")
    if content.get("version") not in range(1, VERSIONS[kind] + 1):
        raise ValueError(f"{path} has {kind} format version {content.get('version')}; upgrade aoilab to read it")
    return content


def check_replaceable(path: Path, kind: str) -> None:
    """Raise ValueError unless the file is absent, empty, or a document of this kind."""
    if path.is_file() and path.stat().st_size:
        try:
            load_document(path, kind)
        except ValueError as error:
            raise ValueError(f"{error}; it will not be overwritten") from None


def save_fit(path: Path, fit: Fit, report: dict[str, Any]) -> None:
    write_text(path, document_text("fit", {"branches": [b._asdict() for b in fit.branches], "report": report}))


def load_fit(path: Path) -> ErlangMixture:
    """The distribution in a file from `save_fit`. Every number is checked, since the file may have been edited."""
    content = load_document(path, "fit")
    try:
        branches = [
            Branch(
                validation.probability("weight", branch["weight"]),
                validation.integer("order", branch["order"], 1, MAX_ORDER),
                validation.positive("rate", branch["rate"]),
            )
            for branch in content["branches"]
        ]
        if not math.isclose(sum(branch.weight for branch in branches), 1):
            raise ValueError("its weights do not sum to 1")
        validation.integer("order", sum({b.rate: b.order for b in branches}.values()), 1, MAX_ORDER)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return ErlangMixture(branches)


def versions() -> dict[str, str]:
    """The versions of the software that made a result, as a manifest records them."""
    return numerical_versions() | {name: version(name) for name in ("pandas", "matplotlib")}


def numerical_versions() -> dict[str, str]:
    """The versions that can affect a number. `source`, a hash of aoilab's code, detects edited copies."""
    packages = {name: _version(name) for name in ("aoilab", "numpy", "scipy", "numba", "simpy")}
    return {"python": platform.python_version(), **packages, "source": _source_digest()}


def _version(package: str) -> str:
    """Names both the loaded and the installed version, if the package was upgraded while this process ran."""
    installed = version(package)
    loaded = getattr(sys.modules.get(package), "__version__", installed)
    return installed if loaded == installed else f"{loaded} (installed: {installed})"


@cache  # a process keeps running the code that it loaded, even if the files change
def _source_digest() -> str:
    digest = hashlib.sha256()
    root = Path(__file__).parents[1]
    for package in ("analytic", "simulate", "experiments"):
        files = {file.relative_to(root).as_posix(): file for file in (root / package).rglob("*.py")}
        for name in sorted(files):
            digest.update(repr((name, files[name].read_bytes().replace(b"\r\n", b"\n"))).encode())
    return digest.hexdigest()[:16]
