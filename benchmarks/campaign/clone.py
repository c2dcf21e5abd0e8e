"""Makes sure that the results of a campaign all come from the code in this clone."""

import hashlib
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]


@cache
def code_digest():
    folders = ("firmware", "host", "hil", "benchmarks/campaign", "benchmarks/support")
    sources = sorted(path for folder in folders for path in (_ROOT / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def cluster_job():
    """`run_site` for Dask. The scheduler unpacks every job and has no clone, so this one travels whole."""
    digest = code_digest()

    def run_site(task, number):
        import os
        import sys

        from fieldmesh import FieldmeshError

        if os.getcwd() not in sys.path:
            sys.path.insert(0, os.getcwd())
        try:
            from benchmarks.campaign import clone, trial
        except ModuleNotFoundError:
            clone = None
        if clone is None or clone.code_digest() != digest:
            raise FieldmeshError(
                f"A worker was started in {os.getcwd()}, which is not a clone with this one's code. "
                "Start every worker anew at the top of such a clone."
            )
        return trial.run_site(task, number)

    return run_site
