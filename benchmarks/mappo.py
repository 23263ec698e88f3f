"""The BenchMARL and skrl examples, at their full length (5 minutes)."""

import subprocess
import sys
import time
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"


def main() -> None:
    """Run each, and pass on its returns."""
    for name in ("benchmarl_mappo.py", "skrl_ppo.py"):
        start, command = time.monotonic(), [sys.executable, EXAMPLES / name]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        returns = "; ".join(line for line in lines.splitlines() if ": return" in line)
        print(f"{name}, {time.monotonic() - start:.0f} s: {returns}\n", flush=True)
