"""Running a command, with warnings and errors as plain lines."""

import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from functools import partial

from itf_numpyro.cli.arguments import parser
from itf_numpyro.cli.commands import INTERRUPTED


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0, 1 after an error, or 130 after Ctrl-C. Wrong arguments exit with 2."""
    commands = parser()
    options = commands.parse_args(arguments)
    if "run" not in options:
        commands.print_help()
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack a column's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = partial(_show_warning, set())
        try:
            return options.run(options)
        except KeyboardInterrupt:
            print("\nInterrupted. Run the same command to go on.", file=sys.stderr)
            return INTERRUPTED
        except Exception as error:
            if os.environ.get("ITF_TRACEBACK"):
                raise
            print(f"error: {_message(error)}", file=sys.stderr)
            return 1


def _show_warning(
    shown: set[str], message: Warning | str, *details: object, **more: object
) -> None:
    """Show a warning once, however many queries give it."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"warning: {_in_options(str(message))}", file=sys.stderr)


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ImportError | MemoryError | OSError | ValueError):
        return _in_options(str(error)) or "There is not enough memory. Use fewer rows."
    return f"{error!r}. This is a fault in itf-numpyro; set ITF_TRACEBACK=1 to see where."


def _in_options(message: str) -> str:
    """The library's advice, in the command line's words."""
    for python, option in {
        "', row ": "', line ",  # a file's rows are labelled by their lines
        "Categorical()": "--kernel COLUMN=categorical",
        "it the type 'category' in `types`": "it --type COLUMN=category",
        "it the type 'number' in `types`": "it --type COLUMN=number",
        "it the type 'date' in `types`": "it --type COLUMN=date",
        ", though `log_prob` counts it": "",
        "a type such as 'date from 1930' in `types`": "--type COLUMN=date-from-1930",
        "give None as its kernel": "give --leave-out",
        "Name a kernel for it to": "Give it a --kernel to",
        "a type for it in `types`": "a --type for it",
        "in itf.Groups(columns=...)": "with --group-column",
        "out of itf.Groups(columns=...)": "out of --group-column",
        "out of `columns`": "out of --group-column",
        "`groups`": "--groups",
        "`slopes`": "--slope",
    }.items():
        message = message.replace(python, option)
    message = re.sub(r"give groups=('.*')\. If not", r"give --groups \1. If not", message)
    message = re.sub(r"; row (?=\d+ has )", "; line ", message)
    message = re.sub(r"missing=\{(.+?): \[(.+?)\]\}", _as_missing, message)
    return re.sub(r"num_(chains|warmup|samples|states)=(\d+)(,(?= num_))?", r"--num-\1 \2", message)


def _as_missing(found: re.Match[str]) -> str:
    name = found[1][1:-1] if found[1][0] in "'\"" else found[1]
    return " ".join(f"--missing {shlex.quote(f'{name}={code}')}" for code in found[2].split(", "))
