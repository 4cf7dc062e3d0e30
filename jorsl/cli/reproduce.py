"""`jorsl reproduce`: the paper's figures."""

from argparse import Namespace

from jorsl import paper
from jorsl.cli.output import check_folder, print_json
from jorsl.display.tables import printable


def reproduce(arguments: Namespace) -> None:
    check_folder(arguments.out)
    result = paper.reproduce(arguments.out, seeds=arguments.seeds)
    files = [str(arguments.out / f"figure{number}.png") for number in result.figures]
    if arguments.json:
        print_json({"final_errors": result.final_errors(), "files": files})
    else:
        print(f"{result}\n\nwrote {printable(', '.join(files))}")
