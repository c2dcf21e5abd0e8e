"""Where jobs run: in local processes, or on a Dask cluster. Both run a job again if its worker is lost."""

import contextlib
import logging
import multiprocessing
import os
import queue
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol

from fieldmesh.errors import FieldmeshError

_TRIES = 3
_GRACE_S = 1.0  # for a worker to tidy up
_LOOK_S = 2.0  # how often a quiet cluster is checked for workers
# Sums over several threads round differently, and the processes keep the cores busy anyway.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Failure:
    """A job crashed, or kept taking its worker with it. It is tried again when the sweep is resumed."""

    reason: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(str(error) if isinstance(error, FieldmeshError) else f"{type(error).__name__}: {error}")


_LOST = Failure("Its worker died on every try, perhaps for lack of memory. Use fewer workers.")


class Pool(Protocol):
    def share(self, value: Any) -> Any:
        """A stand-in for a large argument that many jobs take."""

    def submit(self, tag: Any, function: Callable[..., Any], *arguments: Any, urgent: bool = False) -> None:
        """Urgent jobs go before the others."""

    def results(self) -> Iterator[tuple[Any, Any]]:
        """Each job's tag, with its result or a Failure. More jobs may be submitted meanwhile."""

    def close(self) -> None:
        """Abandons the jobs that are left."""


@dataclass
class _Job:
    tag: Any
    call: tuple[Callable[..., Any], tuple[Any, ...]]
    tries: int = 0


def _serve(pipe: Connection) -> None:
    # Leaving by an exception lets a job remove its temporary files.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with contextlib.suppress(EOFError, OSError):  # the sweep has ended, or was killed
        while True:
            function, arguments = pipe.recv()
            try:
                result = function(*arguments)
            except Exception as error:
                result = Failure.of(error)
            pipe.send(result)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # an exception amid the exit would print a traceback


@contextlib.contextmanager
def _inheritance() -> Iterator[None]:
    """What a new worker starts with: one thread, and no ear for Ctrl-C, which the sweep handles."""
    with contextlib.ExitStack() as undo:
        for name in _ONE_THREAD.keys() - os.environ.keys():
            os.environ[name] = _ONE_THREAD[name]
            undo.callback(os.environ.pop, name)
        with contextlib.suppress(ValueError):  # only the main thread may set a handler
            undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN))
        yield


class LocalPool:
    """Unlike ProcessPoolExecutor, it knows which job a dead process held, and the others carry on."""

    def __init__(self, workers: int) -> None:
        self._size = workers
        self._urgent: deque[_Job] = deque()
        self._other: deque[_Job] = deque()
        self._processes: dict[Any, Any] = {}  # by pipe
        self._busy: dict[Any, _Job] = {}

    def share(self, value: Any) -> Any:
        return value

    def submit(self, tag: Any, function: Callable[..., Any], *arguments: Any, urgent: bool = False) -> None:
        (self._urgent if urgent else self._other).append(_Job(tag, (function, arguments)))

    def results(self) -> Iterator[tuple[Any, Any]]:
        while self._urgent or self._other or self._busy:
            self._hand_out()
            ready: list[Any] = wait(list(self._busy))
            for pipe in ready:
                job = self._busy.pop(pipe)
                try:
                    result = pipe.recv()
                except (EOFError, OSError):
                    self._end(pipe)
                    if job.tries < _TRIES:
                        self._urgent.appendleft(job)
                        continue
                    result = _LOST
                yield job.tag, result

    def _hand_out(self) -> None:
        wanted = min(self._size, len(self._urgent) + len(self._other) + len(self._busy))
        for _ in range(wanted - len(self._processes)):
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            with _inheritance(), theirs:
                process.start()
            self._processes[ours] = process
        for pipe in self._processes:
            if pipe not in self._busy and (jobs := self._urgent or self._other):
                job = self._busy[pipe] = jobs.popleft()
                job.tries += 1
                with contextlib.suppress(OSError):  # a dead worker is noticed when its answer is read
                    pipe.send(job.call)

    def _end(self, pipe: Any) -> None:
        process = self._processes.pop(pipe)
        pipe.close()
        process.terminate()
        process.join(_GRACE_S)
        process.kill()
        process.join()

    def close(self) -> None:
        for pipe in list(self._processes):
            self._end(pipe)


def _itself(value: Any) -> Any:
    return value


class DaskPool:
    def __init__(self, address: str, warn: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError as error:
            raise FieldmeshError("--scheduler needs Dask: pip install 'dask[distributed]'") from error
        try:
            if not address.strip():
                raise ValueError("the address is empty")
            connect: Any = distributed.Client
            self._client = connect(address, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise FieldmeshError(
                f"--scheduler {address}: no Dask scheduler answers ({error}). Give the address that "
                "`dask scheduler` printed, such as tcp://HOST:8786."
            ) from error
        self._address, self._warn, self._killed = address, warn, distributed.KilledWorker
        self._tags: dict[Any, Any] = {}
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def share(self, value: Any) -> Any:
        # Scattered data would die with its worker. The scheduler can always make a job's result again.
        return self._client.submit(_itself, value, pure=False)

    def submit(self, tag: Any, function: Callable[..., Any], *arguments: Any, urgent: bool = False) -> None:
        future = self._client.submit(function, *arguments, pure=False, priority=int(urgent))
        self._tags[future] = tag
        future.add_done_callback(self._done.put)

    def results(self) -> Iterator[tuple[Any, Any]]:
        while self._tags:
            future = self._next()
            try:
                result = future.result()
            except self._killed:
                result = _LOST
            except BaseException as error:
                if isinstance(error, KeyboardInterrupt):
                    raise
                if future.status != "error":
                    raise self._gone() from error
                result = Failure.of(error)
            yield self._tags.pop(future), result

    def _next(self) -> Any:
        warned = False
        while True:
            with contextlib.suppress(queue.Empty):
                return self._done.get(timeout=_LOOK_S)
            if self._client.status != "running":
                raise self._gone()
            with contextlib.suppress(OSError):
                if not warned and not self._client.nthreads():
                    self._warn(
                        f"{self._address} has no workers. Waiting for one: dask worker {self._address}"
                    )
                    warned = True

    def _gone(self) -> FieldmeshError:
        # Dask would log the end of its attempts to reconnect as a traceback.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        return FieldmeshError(
            f"The scheduler at {self._address} was lost. The points done are kept: run this again to resume."
        )

    def close(self) -> None:
        self._client.close()
