"""The exception that streamfit raises for anything its caller can put right."""


class InputError(ValueError):
    """Bad data, a bad model or a bad setting. The message names the cause.

    >>> from streamfit import Events
    >>> try:
    ...     Events.from_gaps([0.5, -1.0])
    ... except InputError as error:
    ...     print(error)
    gap 1 is negative
    """
