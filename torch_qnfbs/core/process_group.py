"""The processes that work on one job. None waits for ever on one that has failed.

They wait for each other over gloo, whatever their devices: there a process that dies closes its connections,
which the others notice at once. Under NCCL they would hang.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

PATIENCE = timedelta(days=7)  # with a slower rank
STOPPED = "another process stopped; run again with `skip_existing=True`, or resume the training, to go on"


@dataclass(frozen=True)
class ProcessGroup:
    """This process's device and place. All ranks must call the methods in the same order."""

    device: torch.device
    rank: int = 0
    size: int = 1
    group: Any = None
    _known: list[Exception] = field(default_factory=list, repr=False)
    """The last error, which every rank has heard of."""

    def gather(self, value: Any = None) -> list[Any]:
        """Every rank's value, once all have come this far."""
        return [value] if self.size == 1 else self._exchange(value, None)

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error on one rank is raised on all, at their next `gather` or at the end of the block."""
        try:
            yield
        except Exception as error:
            if self.size > 1 and not self._is_known(error):
                self._exchange(None, error)
            raise
        self.gather()

    def _is_known(self, error: BaseException | None) -> bool:
        return error is not None and (error in self._known or self._is_known(error.__cause__))

    def _exchange(self, value: Any, error: Exception | None) -> list[Any]:
        # A ValueError stays one, as callers answer bad input differently.
        fault = error and (isinstance(error, ValueError), str(error).partition("\n")[0] or repr(error))
        messages: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(messages, (fault, value), self.group)
        except RuntimeError as lost:
            self._known[:] = [error or OSError(STOPPED)]
            raise self._known[0] from lost
        for rank, (first, _) in enumerate(messages):
            if first:
                theirs = (ValueError if first[0] else OSError)(f"process {rank} failed: {first[1]}")
                self._known[:] = [error if error and fault == first else theirs]
                raise self._known[0]
        return [value for _, value in messages]


@contextmanager
def current_process_group(device: torch.device) -> Iterator[ProcessGroup]:
    """The ranks of `torch.distributed`'s default group."""
    group = dist.new_group(backend="gloo", timeout=PATIENCE)
    try:
        yield ProcessGroup(device, dist.get_rank(), dist.get_world_size(), group)
    finally:
        dist.destroy_process_group(group)


@contextmanager
def join_process_group(device: torch.device) -> Iterator[ProcessGroup]:
    """The processes that `torchrun` started, or this one alone. On GPUs, their default group is NCCL's."""
    is_grouped = dist.is_available() and dist.is_initialized()
    joins = not is_grouped and int(os.environ.get("WORLD_SIZE", 1)) > 1
    if not (is_grouped or joins):
        yield ProcessGroup(device)
        return
    if joins:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo")
    try:
        with current_process_group(device) as processes:
            yield processes
    finally:
        if joins:
            dist.destroy_process_group()
