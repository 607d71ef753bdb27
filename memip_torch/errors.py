"""The errors and the warning that a user is meant to read."""


class InputError(ValueError):
    """Something that the caller gave can't be used. The message names the cause and the remedy."""


class TooLargeError(InputError, MemoryError):
    """The problem does not fit in memory. Raised before allocating."""


class FitWarning(UserWarning):
    """A result was returned, but should not be trusted as it stands."""
