"""Release 1.0.0 as a peer: its source from the Git history, and Python processes that use it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

RELEASE = "cc49337"
CHECKOUT = Path(__file__).resolve().parents[1]


def both_sources(folder: Path) -> list[Path]:
    """The release's source, which is unpacked into a folder, and today's."""
    archive = ["git", "archive", f"--output={folder}/release.tar", RELEASE]
    subprocess.run(archive, cwd=CHECKOUT, check=True)
    shutil.unpack_archive(folder / "release.tar", folder / "release")
    return [folder / "release", CHECKOUT]


def python(folder: Path, source: Path, *arguments: str, **variables: str) -> str:
    """What Python prints when it runs in a folder, with the packages of some source."""
    environment = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, *arguments]
    done = subprocess.run(
        command, cwd=folder, env=environment | variables, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout
