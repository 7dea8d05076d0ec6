"""What Dask calls in each local worker as it starts and ends, since it is named as a preload."""

from nsgrid._util.scratch import guard_against_termination, remove_all_scratch


def dask_setup(worker: object) -> None:
    guard_against_termination()


def dask_teardown(worker: object) -> None:
    """A task that is still writing is about to be killed."""
    remove_all_scratch()
