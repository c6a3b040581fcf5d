"""The command line: ``python -m solit_sklearn demo`` and ``python -m solit_sklearn paper``."""

import argparse
from pathlib import Path

from ._common import import_pyplot
from .experiments import reproduce_paper
from .experiments._demo import run_demo


def _redraw_paper(draws: int, folder: Path) -> None:
    pyplot = import_pyplot()
    folder.mkdir(parents=True, exist_ok=True)
    comparison = reproduce_paper(draws)
    line = "{:>6}  {:16}{:11}{:21}{:>12}{:>13}".format
    print(line("figure", "problem", "filter", "curve", "ours / paper", "within 1.5x"))
    for *labels, mean, share in zip(*comparison.agreement().values(), strict=True):
        print(line(*labels, f"{mean:.2f}", f"{share:.0%}"))
    for number in range(1, 5):
        figure = comparison.plot(number)
        figure.savefig(folder / f"figure{number}.png", dpi=120)
        pyplot.close(figure)
    print(f"Ratios are geometric means over the noise levels. Saved four figures in {folder}")


def _main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m solit_sklearn")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="restore a blurred photograph")
    demo.add_argument("--output", type=Path, default="solit_demo.png", help="default: %(default)s")
    paper = commands.add_parser("paper", help="redraw the paper's figures beside its values")
    paper.add_argument("--draws", type=int, default=10_000, help="default: %(default)s")
    paper.add_argument(
        "--output", type=Path, default="paper_figures", help="a folder; default: %(default)s"
    )
    arguments = parser.parse_args(argv)
    try:
        if arguments.command == "demo":
            run_demo(arguments.output)
        else:
            _redraw_paper(arguments.draws, arguments.output)
    except (ImportError, OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    _main()
