"""Workers on a Dask cluster. They need the same paths to inputs and outputs, and never see the store.

Dask waits for ever, and in silence, for a worker or a scheduler that is gone. So no call here waits without a limit.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from qcstage.common.workers import Item, Result, Workers, attempt
from qcstage.errors import FileError, ProfileError, QcstageError, cause_of

# Design: the time-outs for the scheduler and for its first worker, and the tasks that are queued for each thread.
_CONNECT_S = 15
_WORKER_WAIT_S = 60
_QUEUED_A_THREAD = 4

# Design: after this long without a result the scheduler is asked for the reason, and it has as long to answer.
_LOOK_S = 5.0

# Design: workers report every few seconds. The scheduler gives a silent one up only after 5 minutes.
_SILENT_WORKER_S = 20.0

# Design: a volume takes seconds, and a busy scheduler answers within them.
_SLOW_S = 120.0

# Design: a warning is repeated at this interval for as long as it holds.
_REPEAT_S = 300.0

_NO_ANSWER = "the scheduler does not answer; check its machine and the network"
_NO_WORKER = "the cluster has no worker; start one with dask worker"
_PAUSED = "all workers are paused or closing; if they lack memory, start them with more, or with fewer threads"
_SILENT = "no worker reports to the scheduler any more; check their machines and the network"


class _DaskWorkers:
    def __init__(self, client: Any, address: str, say: Callable[[str, str], None]) -> None:
        self._client, self._address, self._say = client, address, say
        self._scheduler_id: str | None = None
        self._n_threads = 1
        self._answered_s = self._heard_s = time.monotonic()
        self._heartbeats: list[float] = []
        self._warned_s: dict[str, float] = {}
        """When each trouble was last told, since the latest result."""

    def wait_for_a_worker(self) -> None:
        end_s, is_told = time.monotonic() + _WORKER_WAIT_S, False
        while trouble := self._trouble():
            if time.monotonic() > end_s:
                raise ProfileError(f"{self._address}: no scheduler with a worker after {_WORKER_WAIT_S} s: {trouble}")
            if not is_told:
                self._say("note", f"{self._address}: waiting up to {_WORKER_WAIT_S} s for a worker: {trouble}")
                is_told = True
            time.sleep(_LOOK_S / 20)
        if is_told:
            self._say("note", f"{self._address}: a worker is ready, and the work starts")

    def map(
        self, work: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result | QcstageError]]:
        from distributed import KilledWorker

        waiting, running, finished = (
            iter(items),
            dict[str, Item](),
            SimpleQueue[tuple[str, Any, BaseException | None]](),
        )

        async def fetch(future: Any) -> None:
            # On the client's own thread, since a result that is ready may still be lost with its worker.
            try:
                finished.put((future.key, await self._client.gather(future, asynchronous=True), None))
            except BaseException as error:
                finished.put((future.key, None, error))

        def submit() -> None:
            for item in islice(waiting, max(_QUEUED_A_THREAD * self._n_threads - len(running), 0)):
                try:
                    # Wrapped, so that Dask takes neither a path for a key nor a plan for a graph.
                    future = self._client.submit(partial(attempt, work, item), pure=False)
                except Exception as error:
                    raise self._failure(error) from error
                running[future.key] = item
                self._client.loop.add_callback(fetch, future)

        # Workers may have joined. The time in which we did not ask does not count as the scheduler's silence.
        self._answered_s = time.monotonic()
        self._trouble()
        submit()
        while running:
            key, result, error = self._next(finished, next(iter(running.values())))
            item = running.pop(key)
            if isinstance(error, KilledWorker):
                result = FileError(f"{item}: every worker that took it died; check the file, and their memory")
            elif error:
                raise self._failure(error) from error
            if self._warned_s:
                self._say("note", f"{self._address}: the cluster gives results again, and the work goes on")
                self._warned_s.clear()
            submit()
            yield item, result

    def _next(self, finished: SimpleQueue[Result], oldest: object) -> Result:
        self._answered_s = self._heard_s = since_s = time.monotonic()
        while True:
            with suppress(Empty):
                return finished.get(timeout=_LOOK_S)
            trouble, now_s = self._trouble(), time.monotonic()
            if not trouble and now_s - since_s > _SLOW_S:
                trouble = f"the workers run, but {oldest} is not done; check that they reach its disk, and their load"
            if trouble and (trouble not in self._warned_s or now_s - self._warned_s[trouble] > _REPEAT_S):
                self._warned_s[trouble] = now_s
                self._say("warning", f"{self._address}: still waiting after {now_s - since_s:.0f} s: {trouble}")

    def _trouble(self) -> str | None:
        """Why no result can come now. Raises ``FileError`` if none ever will."""
        if self._client.status != "running":
            raise self._lost()
        try:
            # The client's `scheduler_info` has no time-out, and hides an error behind its last answer.
            state = self._client.sync(self._client.scheduler.identity, callback_timeout=_LOOK_S)
        except TimeoutError:
            if time.monotonic() - self._answered_s > _SLOW_S:
                raise self._lost() from None
            return _NO_ANSWER
        except OSError as error:
            raise self._lost() from error
        if self._scheduler_id not in (None, state["id"]):
            raise self._lost()
        self._scheduler_id, self._answered_s = state["id"], time.monotonic()
        ready = [worker for worker in state["workers"].values() if worker["status"] == "running"]
        self._n_threads = max(sum(worker["nthreads"] for worker in state["workers"].values()), 1)
        # The scheduler's clock may differ from ours, so only a change of its times says something.
        if (heartbeats := [worker["last_seen"] for worker in ready]) != self._heartbeats:
            self._heartbeats, self._heard_s = heartbeats, self._answered_s
        if not ready:
            return _PAUSED if state["workers"] else _NO_WORKER
        return _SILENT if self._answered_s - self._heard_s > _SILENT_WORKER_S else None

    def _lost(self) -> FileError:
        return FileError(
            f"{self._address}: the connection to the scheduler is lost; check that it runs, and run the command again"
        )

    def _failure(self, error: BaseException) -> FileError:
        if self._client.status != "running" or getattr(error, "reason", None) == "scheduler-connection-lost":
            return self._lost()
        return FileError(
            f"{self._address}: the cluster failed: {cause_of(error)}; "
            "check that it runs this qcstage, and run the command again"
        )


def _connect(address: str, say: Callable[[str, str], None]) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ProfileError("--scheduler needs Dask; install qcstage[dask]") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    outcome = SimpleQueue[Any]()

    def connect() -> None:
        try:
            outcome.put(Client(address, timeout=_CONNECT_S, set_as_default=False))
        except Exception as error:
            outcome.put(error)

    # Dask's time-out does not cover a port that is open and never answers, so a thread waits in our place.
    threading.Thread(target=connect, daemon=True).start()
    try:
        client = outcome.get(timeout=_LOOK_S)
    except Empty:
        say("note", f"{address}: waiting up to {_CONNECT_S} s for the scheduler")
        try:
            client = outcome.get(timeout=_CONNECT_S)
        except Empty:
            client = TimeoutError("nothing answers at this address")
    if isinstance(client, Exception):
        raise ProfileError(
            f"{address}: no scheduler with a worker: {cause_of(client)}; start dask scheduler and dask worker"
        ) from client
    return client


@contextmanager
def cluster_workers(address: str, say: Callable[[str, str], None]) -> Iterator[Workers]:
    """``say`` takes the kind of a message, and its text."""
    client = _connect(address, say)
    try:
        workers = _DaskWorkers(client, address, say)
        workers.wait_for_a_worker()
        yield workers
    finally:
        # A scheduler that is gone can't confirm this, which must not hide the results or the first error.
        with suppress(OSError):
            client.close(timeout=_LOOK_S)
