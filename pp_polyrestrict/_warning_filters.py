"""Silence other libraries' warnings, and leave the process's filters as they were, with threads too.

`warnings.catch_warnings` saves and restores one list for the whole process. If two threads overlap in it, the last to
leave puts back the other's temporary list, for good.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_thread = threading.local()


class _InSilencedThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_thread, "silenced", False)


class _Silenced(Warning, metaclass=_InSilencedThread):
    """As a filter's category, it matches every warning of a silenced thread and none of any other."""


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """This ignores the warnings of the calling thread alone."""
    # Each call adds and removes one entry of its own. `simplefilter` would merge the entries of two threads.
    filters: Any = warnings.filters
    entry = ("ignore", None, _Silenced, None, 0)
    was_silenced = getattr(_thread, "silenced", False)
    _thread.silenced = True
    filters.insert(0, entry)
    try:
        yield
    finally:
        _thread.silenced = was_silenced
        with contextlib.suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)


class _FiltersKept(contextlib.ContextDecorator):
    """This goes around work in threads. pandas calls `catch_warnings` itself, so they can overlap in it too.

    The first thread to enter saves the filters, and the last to leave restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0  # how many threads
        self._saved = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._saved.enter_context(warnings.catch_warnings())
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._saved.close()


filters_kept = _FiltersKept()
