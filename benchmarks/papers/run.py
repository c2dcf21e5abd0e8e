"""Reruns the papers' experiments through Fieldmesh, says which claims held, and draws them on one page.

    python -m benchmarks.papers.run [NAME ...] [--out FILE.html]

A paper is a module beside this one that defines `reproduce`. A claim that does not hold is a result. The
exit status is non-zero if an experiment breaks, or if a verdict or figure departs from docs/papers.md.
"""

import argparse
import importlib
import sys
import textwrap
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

from benchmarks.papers.claims import Claim
from benchmarks.support.bounds import Bounds
from fieldmesh.contract.parts import Part
from fieldmesh.errors import FieldmeshError
from fieldmesh.report.findings import Finding
from fieldmesh.report.page import Page

HERE = Path(__file__).resolve().parent
PAGE = HERE.parents[1] / "build" / "papers.html"


def papers() -> list[str]:
    return sorted(path.stem for path in HERE.glob("*.py") if "\ndef reproduce(" in path.read_text("utf-8"))


def say(verdict: str, *paragraphs: str) -> None:
    lines = [line for text in paragraphs for line in textwrap.wrap(text, 100)]
    print(f"  {verdict:10}" + f"\n{'':12}".join(lines), flush=True)


def rerun(name: str) -> tuple[list[Claim], list[str]]:
    """A paper's claims, and its notices of experiments skipped, which it gives as warnings."""
    print(name, flush=True)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        claims: list[Claim] = importlib.import_module(f"benchmarks.papers.{name}").reproduce()
    notices = [str(each.message) for each in caught]
    skipped = [text.removeprefix("Skipped: ") for text in notices if text.startswith("Skipped: ")]
    for claim in claims:
        ours = f"Not as printed, but with {claim.ours}." if claim.ours else ""
        say("held" if claim.held else "NOT HELD", claim.claim, ours, claim.evidence)
    for text in notices:
        say("skipped" if text.startswith("Skipped: ") else "warning", text.removeprefix("Skipped: "))
    print(f"  ({time.process_time() - start:.0f} CPU s)\n")
    return claims, skipped


def page(claims: list[Claim], notices: list[str]) -> Page:
    held = Counter(claim.paper for claim in claims if claim.held)
    findings, parts = [], []
    for paper, count in Counter(claim.paper for claim in claims).items():
        own = [claim for claim in claims if claim.paper == paper]
        verdicts = [[claim.verdict, claim.claim] for claim in own]
        findings.append(Finding(f"{paper}: {held[paper]} of {count} claims held.", held[paper] == count))
        parts.append(Part(paper, table=[[], *verdicts]))
        parts += [
            Part(": ".join(verdict), claim.evidence, [] if claim.figure is None else [claim.figure])
            for verdict, claim in zip(verdicts, own, strict=True)
        ]
    findings += [Finding(text, False) for text in notices]
    subtitle = "Each verdict is computed from this run's numbers. Nothing here ran on physical boards."
    return Page("The papers, reproduced", subtitle, findings, parts=parts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(papers())}; all by default")
    parser.add_argument("--out", type=Path, default=PAGE, metavar="FILE.html")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.names) - set(papers())):
        parser.error(f"there is no paper {unknown[0]!r}. Choose from {', '.join(papers())}.")
    claims, notices, broken = [], [], False
    for name in dict.fromkeys(arguments.names or papers()):
        try:
            found, skipped = rerun(name)
        except Exception as error:  # the other papers are still worth their minutes
            traceback.print_exc()
            notices.append(f"The experiments in {name}.py failed: {error}")
            broken = True
        else:
            claims += found
            notices += [f"Skipped: {text}" for text in skipped]
    try:
        page(claims, notices).write(arguments.out)
    except FieldmeshError as error:
        sys.exit(f"error: {error}")
    held = Counter(bool(claim.ours) for claim in claims if claim.held)
    print(f"Of {len(claims)} claims, {held[False]} held as printed and {held[True]} with a step of our own.")
    print(f"Wrote {arguments.out}")
    with Bounds() as bounds:
        for claim in claims:
            bounds.holds(f"the manual has another verdict on: {claim.claim}", claim.held == claim.expected)
            for what, (value, bound) in claim.at_most.items():
                bounds.at_most(what, value, bound)
    return int(broken)


if __name__ == "__main__":
    sys.exit(main())
