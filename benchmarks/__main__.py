"""Run benchmarks: ``python -m benchmarks [NAME ...]``. Each is a module with a ``main``."""

import subprocess
import sys
from pathlib import Path

folder = Path(__file__).parent
known = sorted(path.stem for path in folder.glob("[a-z]*.py") if "\ndef main(" in path.read_text())
names = sys.argv[1:] or known
if not set(names) <= set(known):
    sys.exit(f"Choose from: {', '.join(known)}")
failed = False
for name in names:
    print(f"{name}:", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    failed |= subprocess.run(command, cwd=folder.parent, check=False).returncode != 0
sys.exit(failed)
