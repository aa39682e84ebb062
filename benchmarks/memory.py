"""Peak memory of this process and its children, by sampling."""

import contextlib
import threading

import psutil


class PeakMemory:
    """`megabytes` is the rise in resident memory over the `with` block."""

    def _resident(self):
        total = 0
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
        return total / 1e6

    def _watch(self):
        while not self._done.wait(0.1):
            self._peak = max(self._peak, self._resident())

    def __enter__(self):
        self._start = self._peak = self._resident()
        self._done, self._thread = threading.Event(), threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._done.set()
        self._thread.join()
        self.megabytes = max(self._peak, self._resident()) - self._start
