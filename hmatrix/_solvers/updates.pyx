"""Memory for the large updates, which pass from thread to thread.

Their volume is many times what is alive at once, and malloc would map all of it afresh. The first
touch of a page can take longer than the arithmetic on it, so freed blocks are used again.
"""

import threading
from bisect import bisect


cdef class Pool:
    """Sizes must be whole cache lines. All memory is freed with the pool."""

    def __init__(self):
        self.chunks, self.lock = Arena(), threading.Lock()
        self.holes = []  # (start, end), ascending

    cdef void* take(self, size_t size) except NULL with gil:
        cdef size_t start, end
        with self.lock:
            for place, (start, end) in enumerate(self.holes):
                if end - start >= size:
                    self.holes[place : place + 1] = [(start + size, end)] * (end - start > size)
                    return <void*>start
            if self.unused + size >= self.end:
                self.chunk_bytes = max(self.chunk_bytes, 16 * size + 64)
                self.unused = <size_t>self.chunks.take(self.chunk_bytes)
                self.end = self.unused + self.chunk_bytes
            self.unused += size
            return <void*>(self.unused - size)

    cdef int give_back(self, void* start, size_t size) except -1 with gil:
        first, end = <size_t>start, <size_t>start + size
        with self.lock:
            place = bisect(self.holes, (first, end))
            if place < len(self.holes) and self.holes[place][0] == end:
                end = self.holes.pop(place)[1]
            if place and self.holes[place - 1][1] == first:
                place -= 1
                first = self.holes.pop(place)[0]
            if first < end:
                self.holes.insert(place, (first, end))
        return 0
