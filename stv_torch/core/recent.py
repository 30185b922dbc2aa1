"""A bounded cache that threads share."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The `size` values of a function that were made last, or all of them. Threads share the work.

    Use does not keep a value: that would push out those that were made ahead and are yet to be used.
    """

    def __init__(self, size: int | None) -> None:
        self.size = size
        self._values: OrderedDict[Hashable, Future[Value]] = OrderedDict()
        self._lock = threading.Lock()

    def __getstate__(self) -> tuple[int | None, dict[Hashable, Value]]:
        """A copy gets the finished values, and a lock of its own."""
        with self._lock:
            return self.size, {key: own.result() for key, own in self._values.items() if own.done()}

    def __setstate__(self, state: tuple[int | None, dict[Hashable, Value]]) -> None:
        size, values = state
        Recent.__init__(self, size)
        for key in values:
            self.get(key, values.__getitem__)

    def __contains__(self, index: Hashable) -> bool:
        return index in self._values

    def hold_at_least(self, size: int) -> None:
        """Make room for so many values."""
        if self.size is not None:
            self.size = max(self.size, size)

    def get(self, index: Key, make: Callable[[Key], Value]) -> Value:
        """The value for `index`, made now if it is not held."""
        own: Future[Value] = Future()
        with self._lock:
            future = self._values.setdefault(index, own)
            if self.size is not None and len(self._values) > self.size:
                self._values.popitem(last=False)
        if future is own:
            try:
                own.set_result(make(index))
            except BaseException as error:
                with self._lock:
                    self._values.pop(index, None)
                own.set_exception(error)
        return future.result()
