"""The event loop of one simulated process."""

import asyncio
import socket

_THREAD_TIME = 0.001  # before an executor's job runs, so that a kill can come between two jobs
_LAST_RITES = 60.0  # for the time limits in a service's clean-up to run out


class ProcessLoop(asyncio.AbstractEventLoop):
    current = None
    """The loop of the process whose code is running. Clocks and interfaces are its host's."""

    def __init__(self, timeline, network, host, number, random, on_error):
        self._timeline, self._network, self._on_error = timeline, network, on_error
        self.host, self.number, self.random = host, number, random
        self.alive = True
        self.signal_handlers = {}
        self._tasks = {}  # an ordered set

    def dispatch(self, handle):
        outer, ProcessLoop.current = ProcessLoop.current, self
        asyncio._set_running_loop(self)
        try:
            handle._run()
        finally:
            asyncio._set_running_loop(None)
            ProcessLoop.current = outer

    def end(self, *, silently=False):
        """As SIGKILL does. `silently` is a power cut, in which no peer gets a reset.

        The tasks are cancelled so that they release their locks and descriptors. By then the
        network is gone and executors run nothing, so they can neither send nor store anything.
        """
        if not self.alive:
            return
        self.alive = False
        self._network.drop_process(self, silently)
        with self._timeline.alone_with(self):
            while tasks := list(self._tasks):
                for task in tasks:
                    task.cancel()
                self._timeline.run(_LAST_RITES, lambda: not self._tasks)

    # Callbacks and tasks

    def time(self):
        return self._timeline.now

    def call_soon(self, callback, *arguments, context=None):
        return self.after(0, callback, *arguments, context=context)

    call_soon_threadsafe = call_soon

    def after(self, delay, callback, *arguments, context=None):
        """For what is not a timer, such as the arrival of a packet. Slack does not delay it."""
        handle = asyncio.Handle(callback, arguments, self, context)
        self._timeline.schedule(self._timeline.now + delay, self, handle)
        return handle

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self._timeline.now + delay, callback, *arguments, context=context)

    def call_at(self, when, callback, *arguments, context=None):
        handle = asyncio.TimerHandle(when, callback, arguments, self, context)
        self._timeline.schedule_timer(when, self, handle)
        return handle

    def _timer_handle_cancelled(self, handle):
        """The timeline skips it when it is due."""

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **options):
        task = asyncio.Task(coroutine, loop=self, **options)
        self._tasks[task] = None
        task.add_done_callback(self._tasks.pop)
        return task

    def run_in_executor(self, executor, job, *arguments):
        future = self.create_future()

        def run():
            if self.alive and not future.cancelled():
                try:
                    future.set_result(job(*arguments))
                except Exception as error:
                    future.set_exception(error)

        self.after(_THREAD_TIME, run)
        return future

    def add_signal_handler(self, number, callback, *arguments):
        self.signal_handlers[number] = lambda: callback(*arguments)

    def call_exception_handler(self, context):
        if self.alive:
            self._on_error(f"{self.host.name}: {context['message']}: {context.get('exception')!r}")

    def get_debug(self):
        return False

    def is_running(self):
        return True

    def is_closed(self):
        return False

    # The network

    async def getaddrinfo(self, host, port, **_):
        found = (self._network.resolve(host), port)
        return [(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", found)]

    async def create_server(self, factory, host, port, **_):
        return self._network.listen(self, factory, host, port)

    async def create_connection(self, factory, host, port, **_):
        return await self._network.connect(self, factory, host, port)
