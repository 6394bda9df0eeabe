"""A stand-in for `python` that forks from a server which has imported torch and Lightning.

Those imports take ten seconds, far longer than a test's work. Each fork is a process of its own, with the
caller's arguments, variables, folder, streams and signals, and it imports n2i afresh.
"""

import gc
import io
import os
import pickle
import signal
import socket
import sys
from pathlib import Path

PRELOADED = "multiprocessing.spawn lightning.pytorch.cli numba.core.registry h5py scipy.ndimage tifffile"


def serve(listener):
    """Returns only in a fork, with what its caller asked for."""
    import select

    gc.disable()
    for name in PRELOADED.split():
        __import__(name)
    sys.modules["numba.core.registry"].cpu_target.target_context.refresh()
    gc.freeze()
    gc.enable()
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:  # until the tests close it
        caller = listener.accept()[0]
        if not os.fork():
            listener.close()
            return supervise(caller)
        caller.close()
    os._exit(0)


def supervise(caller):
    """Passes signals on to a fork, kills it if the caller is killed, and tells how it ended."""
    import threading

    def relay():
        while number := caller.recv(1):
            os.kill(pid, number[0])
        os.kill(pid, signal.SIGKILL)

    streams = socket.recv_fds(caller, 1, 3)[1]
    request = pickle.loads(caller.recv(2**20))
    if not (pid := os.fork()):
        caller.close()
        return streams, *request
    threading.Thread(target=relay).start()
    try:
        caller.send(pickle.dumps(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])))
    finally:
        os._exit(0)


def become(streams, arguments, variables, folder):
    import runpy

    import numpy as np
    import torch
    from lightning.fabric.utilities import rank_zero

    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    sys.stdout, sys.stderr = (io.TextIOWrapper(io.FileIO(n, "w", False), write_through=True) for n in (1, 2))
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    rank_zero.rank_zero_only.rank = rank_zero._get_rank() or 0  # as these three are set on import
    np.random.seed()
    torch.seed()
    sys.executable, *arguments = arguments
    arguments = arguments[arguments[0] == "-u" :]
    sys.path[:1] = [folder, *filter(None, variables.get("PYTHONPATH", "").split(os.pathsep))]
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    elif arguments[0] == "-c":
        sys.argv = ["-c", *arguments[2:]]
        sys.modules["__main__"] = type(sys)("__main__")
        exec(arguments[1], vars(sys.modules["__main__"]))
    else:
        sys.argv, sys.path[0] = arguments, str(Path(arguments[0]).resolve().parent)
        runpy.run_path(arguments[0], run_name="__main__")


def call(address, *arguments):
    server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    server.connect(address)
    socket.send_fds(server, [b"."], [0, 1, 2])
    server.send(pickle.dumps((list(arguments), dict(os.environ), str(Path.cwd()))))
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1:
        signal.signal(number, lambda number, _: server.send(bytes([number])))
    if (code := pickle.loads(server.recv(64))) < 0:
        if code != -signal.SIGKILL:
            signal.signal(-code, signal.SIG_DFL)
        os.kill(os.getpid(), -code)
    sys.exit(code)


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        sys.path[0] = ""  # not this folder, whose names would hide those of libraries
        become(*serve(socket.socket(fileno=int(sys.argv[2]))))
    else:
        call(*sys.argv[1:])
