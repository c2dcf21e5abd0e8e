"""Fuzzes the firmware's parsers with atheris: `python fuzz/run.py [SECONDS]`, a minute in all by default.

An input that fails is saved under fuzz/findings/. Mend the fault, and add it to tests/firmware/test_fuzz.py.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

SHARES = {"frames": 0.05, "configs": 0.1, "records": 0.1, "updates": 0.15, "packages": 0.1, "kernels": 0.5}
# Every kind of task, and each method that has a reader of payloads of its own.
METHODS = ["field-gather", "field-edispo", "separation-scheme1", "separation-scheme2"]
# These run, but tracing their loops would take most of the time.
ARITHMETIC = [
    "fieldmesh_node.tasks.field.inverse",
    "fieldmesh_node.tasks.field.robust_fit",
    "fieldmesh_node.tasks.separation.solver",
]
FINDINGS = Path(__file__).with_name("findings")


def fuzz(target: str, seconds: str, folder: Path) -> None:
    import atheris

    with atheris.instrument_imports(include=["fieldmesh_node"], exclude=ARITHMETIC):
        import targets
        import update_targets

        from fieldmesh_node import config, tasks

        for path in folder.glob("*.config"):
            tasks.load(config.decode(path.read_bytes()))
    corpus = folder / target
    corpus.mkdir()
    for number, seed in enumerate(update_targets.SEEDS.get(target) or targets.seeds(target, folder)):
        (corpus / str(number)).write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-max_len=800", "-timeout=30", "-print_final_stats=1"]
    module = update_targets if target in update_targets.SEEDS else targets
    function = targets.Kernels(folder) if target == "kernels" else getattr(module, target)
    atheris.Setup([target, str(corpus), f"-artifact_prefix={FINDINGS}/{target}-", *options], function)
    atheris.Fuzz()


def main(seconds: float) -> int:
    import targets

    from fieldmesh.contract.lookup import kinds

    FINDINGS.mkdir(exist_ok=True)
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        targets.write_nodes(Path(folder), [*kinds(), *METHODS])
        for target, share in SHARES.items():
            # libFuzzer ends its process, so each target gets its own.
            command = [sys.executable, __file__, target, str(max(1, round(share * seconds))), folder]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            inputs = done.stderr.partition("number_of_executed_units:")[2].split()[:1]
            print(
                f"{target:8} {''.join(inputs):>9} inputs  {'FAILED' if done.returncode else 'ok'}", flush=True
            )
            if done.returncode:
                failures += 1
                print(done.stdout[-3000:], *done.stderr.splitlines()[-12:], sep="\n")
    return failures


if __name__ == "__main__":
    if len(sys.argv) == 4:
        fuzz(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
    sys.exit(main(float(sys.argv[1]) if sys.argv[1:] else 60))
