"""What the package raises and warns with."""


class InputError(ValueError):
    """A mistake in what the caller gave. The message is one line: the file, the cause and the fix."""


class InputWarning(UserWarning):
    """An input that was accepted, but adjusted or suspicious."""


def first_line(error: BaseException | None) -> str:
    """Enough of another library's error for one line of ours."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:160]
