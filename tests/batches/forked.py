"""Real processes that start at once, from a parent that has done their imports. These tests start dozens."""

import multiprocessing
import os
import signal
import sys

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["pytest", "thinkwatt.cli.main", "thinkwatt.api.server", "thinkwatt.batches.server", "uvloop"]
)


class Forked:
    """`python -m thinkwatt ...`, with as much of Popen as the tests use."""

    def __init__(self, command, env, log):
        log.touch()
        arguments = [str(each) for each in command[3:]]
        self._process = _CONTEXT.Process(target=_main, args=(arguments, dict(env), str(log)), daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        assert self.poll() is not None, "the process did not end"
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def _main(arguments, env, log):
    from thinkwatt.batches import runner, sender, server, site, store
    from thinkwatt.cli.main import main

    # The batch server's pauses are shortened, so that no test spends seconds on them.
    sender._FIRST_PAUSE_S, site._SAMPLE_S, runner._PLAN_S, store._RETRY_S = 0.02, 0.4, 0.25, 0.1
    server._FIRST_ANSWER_S = 2.0
    # Tests that run as a background job would otherwise pass on its deafness to Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ.update(env)
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(output, stream)
    sys.argv = ["thinkwatt", *arguments]
    main()
