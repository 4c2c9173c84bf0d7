"""The error and the warning that blame the input, and the limits on that input."""

MAX_BANDS = 4096
MAX_CLASSES = 255
MAX_CLUSTERS = 1024


class InputError(ValueError):
    """The user's files, arrays or settings cannot be used. The message names the cause."""


class InputWarning(UserWarning):
    """Part of the input was left out or changed. The message says which part and why."""
