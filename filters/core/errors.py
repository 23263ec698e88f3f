"""The exceptions that the whole package raises."""

from importlib import metadata


class InputError(ValueError):
    """A setting, file, action or mission cannot be used.

    The message says what is wrong and how to correct it. This is a ``ValueError``.
    """


class KeywordError(InputError, TypeError):
    """A keyword argument that names no setting."""


class UnsafeStartError(InputError):
    """A drone starts too close to something, or too fast, for the guarantee to hold.

    The message names the drones and the distances that they need. Move them apart and start them at
    rest. The filters that work on arrays also accept such a start if you pass ``recover=True`` to
    ``reset``. This is an ``InputError``.
    """


def _requirements(extra: str) -> str:
    """Return an extra's packages for pip, by name, so that the command works without a clone."""
    try:
        lines = [line.partition(";") for line in metadata.requires("mrope-env") or ()]
    except metadata.PackageNotFoundError:
        lines = []
    names = [name for name, _, marker in lines if marker.strip() == f'extra == "{extra}"']
    return " ".join(f'"{name.strip()}"' for name in names or [f".[{extra}]"])


class MissingExtraError(ImportError):
    """A feature needs an optional dependency that is not installed.

    The message gives the ``pip`` command that installs it. This is an ``ImportError``.

    Args:
        feature: What the user tried to use, as the message should name it.
        extra: The name of the package's extra that provides it, such as ``"pybullet"``.
    """

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(
            f"{feature} needs the '{extra}' extra. Run: pip install {_requirements(extra)}"
            + (" && pip install --no-deps swarm-drone-gym==2.0.0.3" if extra == "pybullet" else "")
        )
        self._arguments = (feature, extra)

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), self._arguments
