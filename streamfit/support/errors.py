"""The exception that streamfit raises for anything its caller can put right."""


class InputError(ValueError):
    """Bad data, a bad model or a bad setting. The message names the cause."""
