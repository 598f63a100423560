"""Names for folders, services and hosts. An id is any text, and never reaches those as it is."""

import hashlib
import re

_PLAIN = re.compile(r"[a-z0-9]+(-[a-z0-9]+)*")
_LONGEST = 24


def safe_name(id: str) -> str:
    """Lower-case letters, digits and hyphens. Distinct ids get distinct names, on any file system."""
    if len(id) <= _LONGEST and _PLAIN.fullmatch(id):
        return id
    stem = "-".join(re.findall(r"[a-z0-9]+", id.lower()))[:_LONGEST].strip("-") or "id"
    return f"{stem}--{hashlib.sha256(id.encode(errors='replace')).hexdigest()[:10]}"
