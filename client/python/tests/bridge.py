"""Lets the tests of `Client` test `AsyncClient` too.

The async objects live on an event loop in another thread, and each call waits for its result there.
"""

import asyncio
import inspect
import threading
from concurrent.futures import ThreadPoolExecutor

import sennitdb


class Loop:
    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._loop.set_default_executor(ThreadPoolExecutor(64))
        self.complaints = []
        self._loop.set_exception_handler(lambda _, context: self.complaints.append(context))
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def call(self, function, *args, **kwargs):
        async def run():
            result = function(*args, **kwargs)
            return await result if inspect.isawaitable(result) else result

        result = asyncio.run_coroutine_threadsafe(run(), self._loop).result()
        kinds = (
            sennitdb.AsyncClient,
            sennitdb.AsyncTransaction,
            sennitdb.AsyncWatch,
            sennitdb.AsyncGraph,
        )
        is_async = isinstance(result, kinds) or inspect.isasyncgen(result)
        return Bridged(self, result) if is_async else result

    def connect(self, *args, **kwargs):
        return self.call(lambda: sennitdb.AsyncClient(*args, **kwargs).__aenter__())

    def close(self):
        self.call(self._loop.shutdown_asyncgens)
        self.call(self._loop.shutdown_default_executor)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class Bridged:
    def __init__(self, loop, target):
        self._loop, self._target = loop, target

    def __getattr__(self, name):
        found = getattr(self._target, name)
        if not callable(found):
            return found
        return lambda *args, **kwargs: self._loop.call(found, *args, **kwargs)

    def _in_thread(self, function):
        return lambda txn: asyncio.to_thread(function, Bridged(self._loop, txn))

    def transact(self, function, **options):
        return self._loop.call(self._target.transact, self._in_thread(function), **options)

    def transact_once(self, key, function, **options):
        function = self._in_thread(function)
        return self._loop.call(self._target.transact_once, key, function, **options)

    def __enter__(self):
        self._loop.call(self._target.__aenter__)
        return self

    def __exit__(self, *raised):
        self._loop.call(self._target.__aexit__, *raised)

    def __iter__(self):
        return self

    def __next__(self):
        try:
            return self._loop.call(anext, self._target)
        except StopAsyncIteration:
            raise StopIteration from None
