"""The exceptions that the whole package raises."""

from importlib import metadata


class InputError(ValueError):
    """A setting, file, action or mission that cannot be used. The message gives the remedy."""


class KeywordError(InputError, TypeError):
    """A keyword argument that names no setting."""


class UnsafeStartError(InputError):
    """The team starts where the guard cannot promise safety."""


def _requirements(extra: str) -> str:
    """Return the packages of an extra, which install wherever this one came from."""
    try:
        lines = [line.partition(";") for line in metadata.requires("mrope-env") or ()]
    except metadata.PackageNotFoundError:
        lines = []
    names = [name for name, _, marker in lines if marker.strip() == f'extra == "{extra}"']
    return " ".join(f'"{name.strip()}"' for name in names or [f".[{extra}]"])


class MissingExtraError(ImportError):
    """A feature needs an optional dependency that is not installed."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(
            f"{feature} needs the '{extra}' extra. Run: pip install {_requirements(extra)}"
            + (" && pip install --no-deps swarm-drone-gym==2.0.0.3" if extra == "pybullet" else "")
        )
        self._arguments = (feature, extra)

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), self._arguments
