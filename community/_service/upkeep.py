"""What keeps a service's folder going: backups, and the files that start it with the machine."""

import getpass
import os
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

from peerwatt.community._files.market import is_address
from peerwatt.community._files.sides import HOST_FILE, OWNER_FILE, folder_of
from peerwatt.community._service.history import HISTORY, History
from peerwatt.community._service.home.links import FILES
from peerwatt.community._service.jobs import MARKETS
from peerwatt.community._service.web import HOST_PORT, MEMBER_PORT, URL
from peerwatt.deploy._compose import COMPOSE, quoted
from peerwatt.deploy._files import write_whole
from peerwatt.deploy._image import base_image, write_context
from peerwatt.outcome._text import safe_name
from peerwatt.schema._errors import InputError, Problem

UNIT = "unit"
_MADE_AGAIN = (MARKETS, UNIT, FILES, URL, HISTORY, f"{HISTORY}-wal", f"{HISTORY}-shm")
_SYSTEMD = """\
# Written by `peerwatt unit`.
[Unit]
Description=peerwatt {side}
Wants=network-online.target
After=network-online.target time-sync.target

[Service]
User={user}
ExecStart={command}
Restart=always
RestartSec=10
UMask=0077
NoNewPrivileges=yes
ProtectSystem=full

[Install]
WantedBy=multi-user.target
"""
_COMPOSE = """\
# Written by `peerwatt unit`. It shares this machine's network, so that loopback means the same inside.
services:
  {name}:
    image: ${{PEERWATT_IMAGE:-peerwatt:{tag}}}
    build:
      context: image
      args:
        BASE: ${{PEERWATT_BASE:-{base}}}
    command: [{words}]
    user: "{uid}:{gid}"
    volumes: ["..:/node"]
    network_mode: host
    restart: unless-stopped
    init: true
    healthcheck:
      test: [CMD, python, -c, {check}]
      interval: 60s
      start_period: 60s
"""
_CHECK = f"import urllib.request as r; r.urlopen(open('/node/{URL}').read().strip() + 'health', timeout=10)"


def back_up(folder: Path, file: Path) -> list[str]:
    """The markets' result folders are left out, since the history holds all that the bills follow from."""
    if not (folder_of(folder, HOST_FILE) / HISTORY).exists():
        raise InputError(Problem(str(folder), "", f"holds no {HISTORY}", "Give the folder of a service"))
    if file.exists() and not (zipfile.is_zipfile(file) and HISTORY in zipfile.ZipFile(file).namelist()):
        raise InputError(Problem(str(file), "", "exists, and is no backup", "Give another name"))
    kept = [
        path
        for path in sorted(folder.rglob("*"))
        if (parts := path.relative_to(folder).parts)[0] not in _MADE_AGAIN
        and not any(part.startswith(".") for part in parts)
        and path.is_file()
        and path.resolve() != file.resolve()
    ]
    with tempfile.TemporaryDirectory(prefix=".backup-", dir=file.parent) as name, History(folder) as history:
        history.back_up(copy := Path(name) / HISTORY)
        (draft := Path(name) / "draft").touch(0o600)
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            archive.write(copy, HISTORY)
            for path in filter(Path.exists, kept):  # A draft statement may have been replaced by now.
                archive.write(path, path.relative_to(folder))
        draft.replace(file)
        return archive.namelist()


def write_units(folder: Path, pages: str | None) -> tuple[Path, Path]:
    folder = folder_of(folder, HOST_FILE).resolve()
    is_owner = (folder / OWNER_FILE).exists()
    side, command, port = ("member", "join", MEMBER_PORT) if is_owner else ("host", "host", HOST_PORT)
    if pages and not is_address(pages):
        raise InputError(Problem("", "--pages", f"is {pages!r}", f"Write it like 127.0.0.1:{port}"))
    name, options = f"peerwatt-{safe_name(folder.name)}", ["--serve", *["--pages", pages or ""] * bool(pages)]
    (home := folder / UNIT).mkdir(exist_ok=True)
    words = map(_for_systemd, (sys.executable, "-m", "peerwatt", command, str(folder), *options))
    write_whole(
        unit := home / f"{name}.service",
        _SYSTEMD.format(side=side, user=getpass.getuser(), command=" ".join(words)),
    )
    shutil.rmtree(home / "image", ignore_errors=True)
    (home / "image").mkdir()
    about = {
        "name": name,
        "tag": write_context(home / "image", ["mqtt"]),
        "base": base_image(),
        "check": quoted(_CHECK),
    }
    inside = ", ".join(map(quoted, (command, "/node", *options)))
    write_whole(home / COMPOSE, _COMPOSE.format(words=inside, uid=os.getuid(), gid=os.getgid(), **about))
    return unit, home / COMPOSE


def _for_systemd(word: str) -> str:
    for plain, escaped in (("\\", "\\\\"), ('"', '\\"'), ("%", "%%"), ("$", "$$"), ("\n", "\\n")):
        word = word.replace(plain, escaped)
    return f'"{word}"'
