"""Where the public data sets and the reference cases lie. docs/data.md describes them."""

import os
from pathlib import Path

SETTING = "FIELDMESH_DATA"
DEFAULT = Path(__file__).resolve().parents[3] / "shared"


def data_path(relative: str) -> Path:
    """Such as data_path("data/intel-lab"). It need not exist."""
    return Path(os.environ.get(SETTING) or DEFAULT).expanduser().resolve() / relative


def absent(path: Path) -> str:
    """What to tell someone who lacks that data."""
    return f"{path} is absent. Set {SETTING} to the folder that docs/data.md describes."
