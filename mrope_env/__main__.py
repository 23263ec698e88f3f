"""``python -m mrope_env`` is the ``mrope`` command."""

from mrope_env.cli import main

if __name__ == "__main__":
    main()
