"""The one exception and the one warning that a user's input can cause."""


class InputError(ValueError):
    """A mistake in a file or an option. The message names the file, the cause and the way out.

    Example:
        >>> import fovbsm_jax as fb
        >>> try:
        ...     fb.load_array("semicircle")
        ... except fb.InputError as error:
        ...     print(error)
        semicircle: no such array or file. Did you mean 'semicircle6'?
    """


class InputWarning(UserWarning):
    """Input that can be used but is probably not what the user meant.

    Example:
        To stop at doubtful input instead of going on:

        >>> import warnings
        >>> import fovbsm_jax as fb
        >>> with warnings.catch_warnings(action="error", category=fb.InputWarning):
        ...     array = fb.load_array("glasses4")
    """
