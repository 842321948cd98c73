"""`rpca methods`."""

from rpca_cli.cli.flags import JsonFlag
from rpca_cli.cli.terminal import print_json, print_table, warn
from rpca_cli.errors import RpcaError
from rpca_cli.settings.option import flag

EXAMPLE = "rpca methods --json"


def command(json: JsonFlag = False) -> None:
    """List the solvers and the options that each takes."""
    from rpca_cli.solvers.registry import find_solver, method_names

    methods = []
    for name in method_names():
        try:
            solver = find_solver(name)
        except RpcaError as error:
            warn([str(error)])
            continue
        options = " ".join(flag(option) for option in sorted(solver.accepts))
        methods.append({"name": name, "summary": solver.summary, "options": options})
    if json:
        print_json(methods)
    else:
        print_table(methods)
