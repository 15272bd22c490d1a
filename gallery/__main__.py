"""Redraw figures: ``python -m gallery [NAME ...] [--output FOLDER]``."""

import argparse
from importlib import import_module
from pathlib import Path

from gallery.drawing import save

HERE = Path(__file__).parent
NAMES = sorted(path.stem for path in HERE.glob("[a-z]*.py") if "\ndef draw(" in path.read_text())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m gallery", description="Redraw the figures.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--output", type=Path, default=HERE.parent / "docs" / "gallery")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no figure {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or NAMES:
        figure, numbers = import_module(f"gallery.{name}").draw()
        save(figure, options.output / f"{name}.png")
        print(options.output / f"{name}.png")
        for label, value in numbers.items():
            print(f"  {label:<58} {value:.3g}")


if __name__ == "__main__":
    main()
