"""Processes of a test's own, alone or as ranks on loopback, forked from one that has torch loaded."""

import multiprocessing
import os
import socket
import tempfile
import textwrap
from pathlib import Path

import pytest
import torch

PROLOGUE = """
import os, sys, torch
os.environ.update({variables!r})
os.dup2(os.open({log!r}, os.O_WRONLY), 1), os.dup2(1, 2), sys.stdout.reconfigure(line_buffering=True)
torch.set_num_threads(1)
rank = int(os.environ["RANK"])
"""

needs_ranks = pytest.mark.skipif(
    not (torch.distributed.is_available() and hasattr(os, "fork")), reason="needs gloo and fork"
)


def run_ranks(code, count=2):
    """Run `code`, which sees `rank`, with torchrun's variables. Returns the exit statuses and the outputs."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_qnfbs.cli.batch", "torch_qnfbs.io.zarr"])
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    shared = {"WORLD_SIZE": str(count), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    shared["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)
    with tempfile.TemporaryDirectory() as folder:
        logs, processes = [Path(folder, str(rank)) for rank in range(count)], []
        for rank, log in enumerate(logs):
            log.touch()
            variables = shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)}
            source = PROLOGUE.format(variables=variables, log=str(log)) + textwrap.dedent(code)
            processes.append(context.Process(target=exec, args=(source, {})))
        try:
            for process in processes:
                process.start()
            for process in processes:
                process.join(240)
            assert not any(process.is_alive() for process in processes), [log.read_text() for log in logs]
        finally:
            for process in filter(lambda process: process.is_alive(), processes):
                process.kill()
        return [process.exitcode for process in processes], [log.read_text() for log in logs]


def run_command(line, prelude="", count=2):
    command = f"from torch_qnfbs.cli import main\nsys.exit(main({line.split()!r}))"
    return run_ranks(f"{textwrap.dedent(prelude)}\n{command}", count)
