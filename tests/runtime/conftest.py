import shutil
import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def folder():
    """Short enough for a socket's path."""
    short = Path(tempfile.mkdtemp(dir="/tmp"))
    yield short
    shutil.rmtree(short)
