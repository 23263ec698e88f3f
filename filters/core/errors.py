"""The exceptions that the whole package raises."""


class InputError(ValueError):
    """A setting, file, action or mission that cannot be used. The message gives the remedy."""


class KeywordError(InputError, TypeError):
    """A keyword argument that names no setting."""


class UnsafeStartError(InputError):
    """The team starts where the guard cannot promise safety."""


class MissingExtraError(ImportError):
    """A feature needs an optional dependency that is not installed."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(
            f"{feature} needs the '{extra}' extra. In a clone of the project, run: "
            f'pip install ".[{extra}]"'
            + (" && pip install --no-deps swarm-drone-gym==2.0.0.3" if extra == "pybullet" else "")
        )
        self._arguments = (feature, extra)

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), self._arguments
