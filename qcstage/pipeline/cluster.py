"""Workers on a Dask cluster. They need the same paths to inputs and outputs, and never see the store."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from qcstage.common.workers import Item, Result, Workers, attempt
from qcstage.errors import FileError, ProfileError, QcstageError, cause_of

# Design: the time-outs for the scheduler and for its first worker, and the tasks that are queued for each thread.
_CONNECT_S = 15
_WORKER_WAIT_S = 60
_QUEUED_A_THREAD = 4


class _DaskWorkers:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address

    def map(
        self, work: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result | QcstageError]]:
        from distributed import KilledWorker, as_completed

        waiting, running, finished = iter(items), {}, as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for item in islice(waiting, count):
                # Wrapped, so that Dask takes neither a path for a key nor a plan for a graph.
                future = self._client.submit(partial(attempt, work, item), pure=False)
                running[future.key] = item
                finished.add(future)

        submit(_QUEUED_A_THREAD * max(sum(self._client.nthreads().values()), 1))
        for future in finished:
            item = running.pop(future.key)
            try:
                result = future.result()
            except KilledWorker:
                result = FileError(f"{item}: every worker that took it died; check the file, and their memory")
            except Exception as error:
                raise FileError(
                    f"{self._address}: the cluster failed: {cause_of(error)}; "
                    "check that it runs this qcstage, and run the batch again"
                ) from error
            submit(1)
            yield item, result


@contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client
    except ImportError:
        raise ProfileError("--scheduler needs Dask; install qcstage[dask]") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
        client.wait_for_workers(1, timeout=_WORKER_WAIT_S)
    except (OSError, ValueError) as error:
        raise ProfileError(
            f"{address}: no scheduler with a worker: {cause_of(error)}; start dask scheduler and dask worker"
        ) from error
    with client:
        yield _DaskWorkers(client, address)
