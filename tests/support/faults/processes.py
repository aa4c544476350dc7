"""Jobs as real processes, with pipes and signals. They fork from one that has irsctl loaded and has no threads."""

import contextlib
import importlib
import io
import multiprocessing
import os
import re
import select
import signal
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path

HUNG = "it hung"
_PATIENCE_S = 120
_PROGRESS = re.compile(r"progress (\d+)\n")
_nursery = None
_nursery_lock = threading.Lock()


def start_nursery(method):
    """Start the process from which jobs fork. The method may be "fork" only while this one has no threads."""
    global _nursery
    context = multiprocessing.get_context(method)
    _nursery, theirs = context.Pipe()
    context.Process(target=_serve, args=(theirs,), daemon=True).start()
    theirs.close()


def _serve(calls):
    if _nursery:
        _nursery.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    importlib.import_module(f"{__package__}.warm_start")
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            function, arguments = calls.recv()
            calls.send(function(*arguments))


def _in_nursery(function, *arguments):
    with _nursery_lock:
        if _nursery is None:
            start_nursery("spawn")
        _nursery.send((function, arguments))
        return _nursery.recv()


def _fork(arguments, folder):
    stdout, stderr = (os.open(folder / name, os.O_WRONLY) for name in ("stdout", "stderr"))
    if pid := os.fork():
        os.close(stdout)
        os.close(stderr)
        return pid
    code = 1
    try:
        _be_like_a_shell_job(stdout, stderr, folder)
        code = importlib.import_module(f"{__package__}.jobs").main(arguments)
    except KeyboardInterrupt:
        code = 130
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


def _be_like_a_shell_job(stdout, stderr, folder):
    import resource

    def fill_the_disk(*_):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int((folder / "disk").read_text()),) * 2)

    os.setpgid(0, 0)  # in an orphaned group, SIGTSTP does nothing
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for number in (signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP):
        signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGURG, fill_the_disk)
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    sys.stdin = io.StringIO("skip\nskip\n")
    sys.stdout, sys.stderr = (os.fdopen(number, "w", buffering=1, closefd=False) for number in (1, 2))


def _change_of_state(pid):
    found, status, usage = os.wait4(pid, os.WNOHANG | os.WUNTRACED)
    return (status, usage.ru_utime + usage.ru_stime) if found else None


class Job:
    """An irsctl command, or one of the scripts in `jobs`."""

    total_cpu_s = 0.0
    """Of all that have ended."""

    def __init__(self, *arguments):
        self.code = None
        self._folder = tempfile.TemporaryDirectory()
        self._pipes, self._printed = {}, {"stdout": b"", "stderr": b""}
        self._lock = threading.Lock()
        for name in self._printed:
            os.mkfifo(path := Path(self._folder.name, name))
            self._pipes[name] = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        self._pid = _in_nursery(_fork, [str(argument) for argument in arguments], Path(self._folder.name))
        self._is_suspended = False

    @property
    def stdout(self):
        return self._printed["stdout"].decode()

    @property
    def output(self):
        return self.stdout + _PROGRESS.sub("", self._printed["stderr"].decode())

    @property
    def progress(self):
        """The last count that the user was shown."""
        return int(["0", *_PROGRESS.findall(self._printed["stderr"].decode())][-1])

    def send(self, name):
        if self.code is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._pid, getattr(signal, name))

    def fill_disk(self, max_file_bytes):
        Path(self._folder.name, "disk").write_text(str(max_file_bytes))
        self.send("SIGURG")

    def close_stdout(self):
        """The pipe's reader leaves, as `head` does."""
        with self._lock:
            if "stdout" in self._pipes:
                os.close(self._pipes.pop("stdout"))

    def wait_until_suspended(self):
        """False if the job ends instead."""
        deadline_s = time.perf_counter() + _PATIENCE_S
        while not self._has_ended() and not self._is_suspended and time.perf_counter() < deadline_s:
            time.sleep(0.02)
        is_suspended, self._is_suspended = self._is_suspended, False
        return is_suspended

    def wait(self, patience_s=_PATIENCE_S):
        """The exit code. A job that does not end in time is killed, and its code is `HUNG`."""
        deadline_s, is_hung = time.perf_counter() + patience_s, False
        while self._read_pipes() or not self._has_ended():
            if time.perf_counter() > deadline_s and not is_hung:
                is_hung = True
                self.send("SIGKILL")
        self._folder.cleanup()
        self.code = HUNG if is_hung else self.code
        return self.code

    def _read_pipes(self):
        """Whether one is still open."""
        with contextlib.suppress(OSError):  # `close_stdout` came between
            select.select(list(self._pipes.values()), [], [], 0.1 if self._pipes else 0.005)
        with self._lock:
            for name, pipe in list(self._pipes.items()):
                with contextlib.suppress(BlockingIOError):
                    if data := os.read(pipe, 1 << 16):
                        self._printed[name] += data
                    else:
                        os.close(self._pipes.pop(name))
            return bool(self._pipes)

    def _has_ended(self):
        with self._lock:
            if self.code is None and (change := _in_nursery(_change_of_state, self._pid)):
                status, cpu_s = change
                self._is_suspended = os.WIFSTOPPED(status)
                if not self._is_suspended:
                    self.code = os.waitstatus_to_exitcode(status)
                    Job.total_cpu_s += cpu_s
            return self.code is not None
