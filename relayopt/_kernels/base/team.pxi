# Threads that share out a cell's blocks. They live only inside a `with Team(n)`, so a fork never
# meets one. A block's work writes to that block's state and to its thread's scratch alone, and sums
# over blocks are taken afterwards in order, so no result depends on the number of threads.
#
# Needs: nothing.

from contextvars import ContextVar
from threading import Thread

cdef extern from *:
    """
    #include <chrono>
    #include <condition_variable>
    #include <mutex>
    #include <thread>
    // A number that threads wait on: by yielding at first, since rounds can be microseconds apart.
    class Signal {
        std::atomic<long long> value{0};
        std::mutex mutex;
        std::condition_variable changed;
    public:
        long long get() const { return value; }
        void add() {
            { std::lock_guard<std::mutex> lock(mutex); ++value; }
            changed.notify_all();
        }
        bool reaches(long long wanted) {
            for (int turn = 0; turn < 2000 && value < wanted; ++turn) std::this_thread::yield();
            if (value >= wanted) return true;
            std::unique_lock<std::mutex> lock(mutex);
            return changed.wait_for(
                lock, std::chrono::milliseconds(20), [&] { return value >= wanted; });
        }
    };
    """
    cppclass Signal:
        int64_t get() noexcept nogil
        void add() noexcept nogil
        bint reaches(int64_t wanted) noexcept nogil

cdef object working_team = ContextVar("team", default=None)


cdef class Blockwise:
    """Work that comes in stages, each of which treats its items apart."""

    cdef Team team
    cdef int threads

    def __cinit__(self, *arguments):
        self.team = working_team.get()
        self.threads = 1 if self.team is None else self.team.threads

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        return 0

    cdef int share(self, int stage, int items) except -1 nogil:
        cdef int item
        if self.threads > 1 and items > 1:
            return self.team.run(self, stage, items)
        for item in range(items):
            self.work(stage, item, 0)
        return 0


@cython.final
cdef class Team:
    """Threads that wait for a stage of a job, and take its items in turn."""

    cdef int threads, stage, items
    cdef void* job
    cdef Signal begun, ended
    cdef atomic[int] taken
    cdef atomic[bool] cancelled, closing
    cdef list helpers
    cdef object error, token

    def __cinit__(self, int threads):
        self.threads, self.helpers = threads, []

    def __enter__(self):
        self.token = working_team.set(self)
        try:
            for thread in range(1, self.threads):
                helper = Thread(target=self.serve, args=(thread,), daemon=True)
                helper.start()
                self.helpers.append(helper)
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        working_team.reset(self.token)
        self.closing.store(True)
        self.begun.add()
        for helper in self.helpers:
            helper.join()

    cdef int drain(self, int thread) except -1 nogil:
        cdef int item = self.taken.fetch_add(1)
        while item < self.items and not self.cancelled.load():
            (<Blockwise>self.job).work(self.stage, item, thread)
            item = self.taken.fetch_add(1)
        return 0

    cdef int serve_rounds(self, int thread, int64_t* served) except -1 nogil:
        while True:
            while not self.begun.reaches(served[0] + 1):
                pass
            if self.closing.load():
                return 0
            served[0] += 1
            self.drain(thread)
            self.ended.add()

    def serve(self, int thread):
        cdef int64_t served = 0
        watch_for_cancel(&self.cancelled)
        while not self.closing.load():
            try:
                with nogil:
                    self.serve_rounds(thread, &served)
            except BaseException as error:
                if not self.cancelled.exchange(True):
                    self.error = error
                self.ended.add()

    cdef int lead(self, int64_t everyone) except -1 nogil:
        self.drain(0)
        while not self.ended.reaches(everyone):
            poll_signals()
        return 0

    cdef int run(self, Blockwise job, int stage, int items) except -1 nogil:
        """No helper is still at work when this returns or raises."""
        cdef int64_t everyone = self.ended.get() + self.threads - 1
        self.job, self.stage, self.items = <void*>job, stage, items
        self.taken.store(0)
        self.cancelled.store(False)
        self.begun.add()
        try:
            self.lead(everyone)
        finally:
            if self.ended.get() < everyone:
                self.cancelled.store(True)
                while not self.ended.reaches(everyone):
                    pass
        if self.cancelled.load():
            with gil:
                raise self.error
        return 0
