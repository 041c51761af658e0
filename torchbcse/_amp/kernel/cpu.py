"""The kernel on a CPU: its blocks shared among threads, which Ctrl-C can stop."""

import ctypes
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import torch

from torchbcse._amp.kernel.calls import Job

_ALIGNMENT_ROOM = 32  # floats in the widest lane
_BRIEF = 1e8  # floats read, times layers: about a tenth of a second
_POLL_SECONDS = 0.2  # an endless wait cannot be interrupted on every system


class CpuLauncher:
    """Runs jobs with the compiled library at ``path``, on as many threads as torch uses."""

    def __init__(self, path: Path) -> None:
        self._library = ctypes.CDLL(str(path))

    def __call__(self, job: Job) -> None:
        call, lengths = job.call, (ctypes.c_longlong * 2)()
        self._library.measure_workspace(ctypes.byref(call), lengths)
        call.workspace_length = sum(lengths)
        threads = min(torch.get_num_threads(), call.blocks)
        workspaces = job.input.new_empty(threads, call.workspace_length + _ALIGNMENT_ROOM)
        next_block, interrupt = ctypes.c_int(0), ctypes.c_int(0)

        def work(workspace: torch.Tensor) -> None:  # ctypes releases the GIL
            pointers = (
                ctypes.c_void_p(workspace.data_ptr()),
                ctypes.byref(next_block),
                ctypes.byref(interrupt),
            )
            self._library.run_blocks(ctypes.byref(call), *pointers)

        if threads == 1 and job.input.numel() * call.settings.repeats < _BRIEF:
            work(workspaces[0])
            return
        with ThreadPoolExecutor(threads) as pool:
            try:
                running = [pool.submit(work, workspace) for workspace in workspaces]
                while wait(running, _POLL_SECONDS).not_done:
                    pass
            finally:
                interrupt.value = 1
        for finished in running:
            finished.result()
