"""Sending a job to a process that shares no memory with this one, and its errors back."""

import contextlib
import pickle
import traceback
from collections.abc import Iterator

import pyro
import torch

from pyrogp.fitting.chain import Job


class UnsendableError(ValueError):
    """A job cannot be pickled."""


def pack(job: Job) -> bytes:
    """The job and the global state that it runs under. Functions from a script or a notebook go by value."""
    import cloudpickle

    try:
        return cloudpickle.dumps((job, torch.get_default_dtype(), pyro.get_param_store().get_state()))
    except Exception as error:  # An object's own pickling may raise anything.
        raise UnsendableError(
            f"The model cannot be sent to another process ({error}). Keep such objects out of it and its "
            "arguments, or use parallel=False and no executor."
        ) from error


@contextlib.contextmanager
def unpacked(packed: bytes) -> Iterator[Job]:
    """The job, with its global state in force."""
    job, dtype, parameters = pickle.loads(packed)
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        with pyro.get_param_store().scope(parameters):
            yield job
    finally:
        torch.set_default_dtype(before)


def portable(error: Exception) -> Exception:
    """The error with its traceback as a note, in a form that is sure to reach another process."""
    text = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:  # An error's own pickling or constructor may raise anything.
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the chain's process:\n{text}")
    return error
