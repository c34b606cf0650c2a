"""The device of this process, and the other processes that `torchrun` started with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ..devices import choose_device, process_group

# A rank may wait long for a slower one. A dead one is noticed at once, by its closed connection.
PATIENCE = timedelta(days=7)


@dataclass(frozen=True)
class Team:
    device: torch.device
    rank: int = 0
    size: int = 1

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, once all have come this far."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(values, value)
        except RuntimeError as error:
            raise OSError("another process stopped; run again with --skip-existing to finish") from error
        return values


@contextmanager
def join_team(device_name: str) -> Iterator[Team]:
    device = choose_device(device_name)
    with process_group(device, PATIENCE) as (rank, size):
        yield Team(device, rank, size)
