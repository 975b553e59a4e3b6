"""Streams and events whose work is done as late as CUDA allows, so that a missing wait shows."""

import itertools
import threading
from collections import deque

# A real queue is finite too.
_DEPTH = 1024


class Streams:
    """Only non-blocking streams `defer`. The others wait for one another anyway, and work at once."""

    def __init__(self):
        self.defer = False
        self._queues, self._events, self._numbers, self._lock = {}, {}, itertools.count(1), threading.RLock()

    def create(self, stream, non_blocking):
        if non_blocking:
            self._queues[stream] = deque()

    def add(self, stream, work):
        with self._lock:
            if not (self.defer and stream in self._queues):
                return work()
            (queue := self._queues[stream]).append((next(self._numbers), work))
            if len(queue) > _DEPTH:
                self.finish(stream, queue[0][0])
        return None

    def finish(self, stream, until=float("inf")):
        with self._lock:
            queue = self._queues.get(stream)
            while queue and queue[0][0] <= until:
                queue.popleft()[1]()

    def finish_all(self):
        for stream in list(self._queues):
            self.finish(stream)

    def after_all(self, work):
        """Do `work` once all that is queued by now is done, without hurrying that."""
        with self._lock:
            busy = [stream for stream, queue in self._queues.items() if queue]
            left = itertools.count(len(busy), -1)
            for stream in busy:
                self.add(stream, lambda: next(left) or work())
            next(left) or work()

    def record(self, event, stream):
        self._events[event] = stream, next(self._numbers)

    def waiter(self, event):
        """Return what does the work that an event stands for at present."""
        stream, number = self._events.get(event, (0, 0))
        return lambda: self.finish(stream, number)

    def reached(self, event):
        with self._lock:
            stream, number = self._events.get(event, (0, 0))
            return not (queue := self._queues.get(stream)) or queue[0][0] > number

    def destroy(self, event):
        self._events.pop(event, None)
