"""A build context for the Dockerfile, made from the installed package, so that no checkout is needed."""

import hashlib
import importlib.metadata
import importlib.util
import re
import shutil
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import tomli_w

from peerwatt import __version__
from peerwatt.schema._writing import write_text

_SUBPACKAGES = (
    "_report",
    "agents",
    "community",
    "coordinator",
    "deploy",
    "devices",
    "feeder",
    "netmanager",
    "outcome",
    "protocol",
    "readers",
    "scenario",
    "schema",
    "solvers",
    "verification",
)


def base_image() -> str:
    """The context pins the versions that are installed here, and an older Python may not have those."""
    return f"python:{sys.version_info[0]}.{sys.version_info[1]}-slim"


def write_context(folder: Path, extras: Collection[str] = ()) -> str:
    """Returns a tag that changes with the code, so that no image of other code is taken for this one."""
    _copy("peerwatt", folder, skip=_SUBPACKAGES)
    for name in _SUBPACKAGES:
        _copy(f"peerwatt.{name}", folder)
    recipe = (folder / "peerwatt/deploy/Dockerfile").read_text()
    write_text(folder / "Dockerfile", re.sub(r"(?m)^ARG BASE=.*", f"ARG BASE={base_image()}", recipe))
    wanted = ("", *(f'extra == "{name}"' for name in extras))
    listed = (need.partition(";") for need in importlib.metadata.requires("peerwatt") or ())
    needs = [need for need, _, marker in listed if marker.strip() in wanted]
    project = {
        "build-system": {"requires": ["setuptools>=77"], "build-backend": "setuptools.build_meta"},
        "project": {
            "name": "peerwatt",
            "version": __version__,
            "dependencies": needs,
            "scripts": {"peerwatt": "peerwatt._cli:main"},
        },
        "tool": {
            "setuptools": {"packages": {"find": {"include": ["peerwatt*"]}}, "package-data": {"*": ["**/*"]}}
        },
    }
    write_text(folder / "pyproject.toml", tomli_w.dumps(project))
    write_text(folder / "constraints.txt", "".join(f"{pin}\n" for pin in _pins(needs)))
    digest = hashlib.sha256()
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        digest.update(path.read_bytes())
    return f"{__version__}-{digest.hexdigest()[:12]}"


def _copy(package: str, folder: Path, skip: tuple[str, ...] = ()) -> None:
    spec = importlib.util.find_spec(package)
    assert spec and spec.origin
    source = Path(spec.origin).parent

    def ignore(directory: str, names: list[str]) -> list[str]:
        return ["__pycache__", *(skip if Path(directory) == source else ())]

    shutil.copytree(source, folder.joinpath(*package.split(".")), ignore=ignore)


def _pins(needs: list[str]) -> list[str]:
    """The versions installed here, so that the containers compute what this machine would."""
    pins = []
    for need in needs:
        name = re.split(r"[^\w.-]", need)[0]
        with suppress(importlib.metadata.PackageNotFoundError):
            pins.append(f"{name}=={importlib.metadata.version(name)}")
    return pins
