"""Puts firmware on a board for the length of one job, beside whatever the board holds."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping

from fieldmesh.fleet import bundle
from fieldmesh.fleet.install import INSTALLER, Installer
from fieldmesh.fleet.link import BoardError
from fieldmesh.fleet.session import HOME, Session

FOLDER = f"{HOME}/code-visit/"  # so named that a deploy removes it, should a visit be cut short


def arrive(
    session: Session, modules: Iterable[str], data: Mapping[str, bytes], own: Mapping[str, str] | None = None
) -> None:
    """Leaves the board at the raw prompt, with the modules on its path and `data` in FOLDER."""
    files = bundle.for_board(bundle.sources(modules, own), session.identity.mpy_version)
    session.repl.load(INSTALLER)
    session.repl.call("remove", FOLDER[:-1], timeout_s=30)
    installer = Installer(session)
    for path, content in {**files, **data}.items():
        installer.put(FOLDER + path, content)
    session.repl.clear()
    session.repl.evaluate(f"__import__('sys').path.insert(0,{FOLDER[:-1]!r})")


def leave(session: Session) -> None:
    with contextlib.suppress(BoardError):
        session.link.abandon(False)
        session.stop()
        session.repl.load(INSTALLER)
        session.repl.call("remove", FOLDER[:-1], timeout_s=30)
        session.repl.call("remove", f"{HOME}/draft")
        if not session.repl.call("names", HOME):
            session.repl.call("remove", HOME)


@contextlib.contextmanager
def visiting(
    session: Session, modules: Iterable[str], data: Mapping[str, bytes], own: Mapping[str, str]
) -> Iterator[None]:
    try:
        arrive(session, modules, data, own)
        yield
    finally:
        leave(session)
