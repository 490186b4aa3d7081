"""A working Dask client: the caller's, one for a scheduler's address, or one for a cluster of our own."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from streamsub.errors import UsageError
from streamsub.execution.local_cluster import local_cluster
from streamsub.sources.locations import explain

_SECONDS_TO_CONNECT = 5
_SECONDS_FOR_A_WORKER = 5


@contextlib.contextmanager
def connected(scheduler: str | None, client: Any, processes: int) -> Iterator[Any]:
    """A client with at least one worker. Only what is opened here is closed here."""
    try:
        import distributed
    except ImportError as error:
        raise UsageError(
            f"A cluster needs Dask, which cannot be imported ({error}). In streamsub's checkout, run: pip "
            "install '.[dask]'"
        ) from None
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            if client is not None:
                raise UsageError("Both scheduler and client are given. Give one of them.")
            if scheduler.lower() == "local":
                scheduler = stack.enter_context(local_cluster(processes))
            client = stack.enter_context(contextlib.closing(_connect(scheduler)))
        elif not isinstance(client, distributed.Client):
            raise UsageError(
                f"client must be a distributed.Client, not a {type(client).__name__}. For a cluster object, "
                "give cluster.get_client(); for an address, use scheduler."
            )
        elif client.asynchronous:
            raise UsageError("The Dask client is asynchronous. Give one made without asynchronous=True.")
        elif client.status != "running":
            raise UsageError(f"The Dask client is {client.status}. Give one that is connected.")
        _await_a_worker(client)
        yield client


def _connect(address: str) -> Any:
    from distributed import Client

    if "@" in address or "?" in address:  # not shown, and kept from Dask's own messages
        raise UsageError(
            "The scheduler's address has a user or a query string. Give it as tcp://HOST:PORT or "
            "tls://HOST:PORT, and put certificates in Dask's configuration."
        )
    if not address.strip():
        raise UsageError("The scheduler's address is empty. Give tcp://HOST:PORT, or 'local'.")
    try:
        with ThreadPoolExecutor(1) as pool:  # a notebook's own thread has an event loop already
            pool.submit(asyncio.run, _knock(address)).result()
        return Client(address, set_as_default=False, name="streamsub")
    except Exception as error:  # each transport has errors of its own
        silent = isinstance(error, TimeoutError)
        reason = f"none answered in {_SECONDS_TO_CONNECT} seconds" if silent else explain(error)
        raise UsageError(
            f"Cannot reach a Dask scheduler at {address}: {reason}. Give the address that "
            "`dask scheduler` prints, as tcp://HOST:PORT, or 'local' to start a cluster here."
        ) from None


async def _knock(address: str) -> None:
    """A client's own timeout does not cover the handshake, so a port that says nothing would hold it."""
    from distributed import Security
    from distributed.comm import connect

    async with asyncio.timeout(_SECONDS_TO_CONNECT):
        comm = await connect(address, **Security().get_connection_args("client"))
        await comm.close()


def _await_a_worker(client: Any) -> None:
    deadline = time.monotonic() + _SECONDS_FOR_A_WORKER
    while not client.nthreads():
        if time.monotonic() > deadline:
            address = client.scheduler.address
            raise UsageError(
                f"The Dask scheduler at {address} has no workers. Start some with `dask worker {address}`, "
                "or wait for them with client.wait_for_workers(1)."
            )
        time.sleep(0.05)
