"""The command's flags."""

import argparse
import re
import shlex
import sys
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NoReturn

import tfgd
from tfgd.cli.filling import SECONDS
from tfgd.io.tables.tensor import TEXT_SUFFIXES
from tfgd.operators.blur import MODES
from tfgd.priors.catalogue import PRIORS
from tfgd.problem.losses import LOSSES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tfgd: error: {message} (see {self.prog} --help)\n")


def _shape(text: str) -> tuple[int, ...]:
    lengths = re.split(r"[,x\s]+", text.strip("()[] "))
    if len(lengths) < 2 or not all(n.isdecimal() and int(n) > 0 for n in lengths):
        raise argparse.ArgumentTypeError(f"got {text!r}; expected two sizes or more, as in 10,7,4")
    return tuple(map(int, lengths))


def _markers(text: str) -> list[tuple[float, ...] | str]:
    """A number or a colour; or else words and numbers, each of which marks a gap."""
    try:
        return [tuple(map(float, text.split(",")))]
    except ValueError:
        return [m for part in text.split(",") for m in _markers(part)] if "," in text else [text]


def _names(text: str) -> list[str]:
    return text.split(",")


def _length(text: str) -> int | timedelta:
    if text.isdecimal():
        return int(text)
    if not (found := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?(s|min|h|d)", text.lower())):
        raise argparse.ArgumentTypeError(
            f"got {text!r}; expected a count, or as in 90min, 6h or 2d"
        )
    return timedelta(seconds=float(found[1]) * SECONDS[found[2]])


def _bounds(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (
            None if end.strip().lower() in ("", "none") else float(end) for end in text.split(",")
        )
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"got {text!r}; expected LOW,HIGH, as in 1,5 or 0,"
        ) from None
    return low, high


def _axes(text: str) -> int | tuple[int, ...]:
    try:
        axes = tuple(map(int, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"got {text!r}; expected axes, as in 2 or 0,3") from None
    return axes[0] if len(axes) == 1 else axes


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"got {text!r}; expected a whole number from 0 up")
    return int(text)


def _add_recover_inputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("input", type=Path, metavar="A_FILE", help=".npy, .npz, .mat, .cfl or a saved operator")
    add(
        "y_file",
        type=Path,
        nargs="?",
        metavar="Y_FILE",
        help="y as .npy, .npz, .mat, .cfl or text, unless A_FILE holds it",
    )
    add("--a-var", metavar="NAME", help="the operator's name in its file")
    add("--y-var", metavar="NAME", help="y's name in its file, or its column's heading")
    add("--shape", type=_shape, metavar="N1,N2,N3", help="the tensor's shape, for a 2-D operator")
    add(
        "--order",
        type=str.upper,
        choices=["C", "F"],
        help="how a 2-D operator flattens the tensor (default: F for .mat and .cfl, otherwise C)",
    )
    add("--real", action="store_true", help="the tensor is real, although A or y is complex")
    add("--decimal", choices=["point", "comma"], help="a text file's decimal mark, if ambiguous")
    group = parser.add_argument_group("a blur or a scan as the operator")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    either(
        "--blur",
        choices=MODES,
        help="A_FILE is a kernel and Y_FILE the blurred picture; this says what lies beyond its "
        "edges, and valid assumes nothing",
    )
    add("--subsample", type=int, metavar="N", help="the blurred picture has every Nth sample")
    either(
        "--fourier",
        type=_axes,
        metavar="AXES",
        help="A_FILE is a mask and Y_FILE k-space, transformed along these axes, as in 0,1,2",
    )
    add("--coils", type=Path, metavar="FILE", help="sensitivity maps over those axes")
    add(
        "--centered", action="store_true", help="the origins of image and k-space are in the middle"
    )


def _add_reading_flags(group: Any, marks: Any) -> None:
    add = group.add_argument
    add(
        "--index",
        type=_names,
        metavar="COLUMN,...",
        help="the columns of a long table that become axes",
    )
    add("--decimal", choices=["point", "comma"], help="a table's decimal mark, if ambiguous")
    add("--var", action="append", metavar="NAME,...", help="the data's names in its file")
    marks.add_argument(
        "--missing",
        type=_markers,
        action="extend",
        metavar="VALUE",
        help="a value, a colour R,G,B, or a table's word, that marks a gap; NaN always does",
    )


def _add_complete_inputs(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("input")
    add, either = group.add_argument, group.add_mutually_exclusive_group()
    add(
        "input",
        type=Path,
        metavar="IN",
        help="an array, netCDF, image, volume, video, table or folder of frames",
    )
    _add_reading_flags(group, either)
    either.add_argument("--mask", type=Path, metavar="FILE", help="1 or white where observed")
    add("--mask-var", metavar="NAME", help="the mask's name in its file, or in IN")
    add("--invert-mask", action="store_true", help="the mask is 1 or white where missing")
    add("--leave-empty", action="store_true", help="do not fill cells that are never observed")


def _add_solver_flags(parser: argparse.ArgumentParser, methods: list[str]) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="in any format that complete reads; with no suffix, a folder of frames",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the run in a .png, .pdf or .svg file")
    add(
        "--expected-error",
        type=Path,
        metavar="FILE",
        help="write each entry's, in any format that OUT may have",
    )
    add("--checkpoint", type=Path, metavar="FILE", help="save the state here, and go on from it")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
    )
    add = parser.add_argument_group("solver").add_argument
    add("--rank", type=int, help="an upper bound on the tubal rank (default: from the data)")
    add("--psd", action="store_true", help="the tensor is T-PSD")
    add("--method", choices=methods, help="default: auto")
    add("--prior", choices=PRIORS, help="what tensors are likely (default: auto)")
    add("--bounds", type=_bounds, metavar="LOW,HIGH", help="for the answer; either may be empty")
    add(
        "--loss",
        choices=list(LOSSES),
        help="huber resists outliers; poisson is for counts, logistic for signs",
    )
    add(
        "--weights",
        type=Path,
        metavar="FILE",
        help="each measurement's inverse variance; 0 where missing",
    )
    add("--weights-var", metavar="NAME", help="their name in that file, or in the input")
    add(
        "--noise",
        type=float,
        metavar="SD",
        help="the noise's standard deviation at weight 1; 0 if exact",
    )
    add(
        "--plan",
        type=Path,
        metavar="FILE",
        help="a checkpoint or saved result, whose choices skip the search",
    )
    add("--transform", metavar="NAME", help="fft (default), dct, or an orthogonal matrix's file")
    add("--axis", type=_axes, help="the axes of the tubes, from 0 (default: 2 and all later)")
    add("--init", choices=["spectral", "random", "small"], help="how to start")
    add("--step", type=float, help="the step of fgd or scaled")
    add("--lam", type=float, help="the weight of the penalty of tnn or irtnn")
    add("--penalty", choices=["lp", "scad", "mcp", "log"], help="the concave penalty of irtnn")
    add("--tol", type=float, help="stop at this relative change; 0 runs to --max-iter")
    add("--max-iter", type=int, metavar="N", help="stop after this many iterations")
    add("--threads", type=int, metavar="N", help="default: as shown by tfgd info")
    add("--seed", type=_seed, metavar="N", help="the seed of the solver's random choices")


def _add_fill_flags(parser: argparse.ArgumentParser, verb: str) -> None:
    _add_complete_inputs(parser)
    add = parser.add_argument
    add(
        "--columns", type=_names, metavar="NAME,...", help=f"{verb} only these columns or variables"
    )
    add(
        "--max-gap", type=_length, metavar="N", help="leave longer runs empty; a count, or as in 6h"
    )
    _add_solver_flags(parser, ["auto", "fgd", "scaled", "tnn", "irtnn", "tctf"])


def _add_compress_flags(parser: argparse.ArgumentParser) -> None:
    add, either = parser.add_argument, parser.add_mutually_exclusive_group(required=True)
    add("input", type=Path, metavar="IN", help="in any format that complete reads, with no gaps")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="a .npz file")
    either.add_argument("--ratio", type=float, help="10 keeps a tenth of the numbers")
    either.add_argument("--tol", type=float, help="the relative error that is allowed")
    add(
        "--transform",
        default="auto",
        metavar="NAME",
        help="auto (default), fft, dct, or an orthogonal matrix's file",
    )
    add("--var", action="append", metavar="NAME", help="the data's name in its file")
    add("--decimal", choices=["point", "comma"], help="a table's decimal mark, if ambiguous")
    add("--threads", type=int, metavar="N", help="default: as shown by tfgd info")


def _add_decompress_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="a file from compress, or any saved result")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="as for complete")


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tfgd",
        description="Recover tensors from few measurements, fill their gaps, and denoise them.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"tfgd {tfgd.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.add_argument("--json", action="store_true", help="print the summary as JSON")
        command.set_defaults(outliers=None, max_gap=None, weights=None, weights_var=None)
        command.set_defaults(index=[], var=[], columns=[], missing=[])
        command.set_defaults(mask=None, mask_var=None, invert_mask=False)
        return command

    recover = add_command("recover", "recover a tensor from linear measurements")
    _add_recover_inputs(recover)
    _add_solver_flags(recover, ["auto", "fgd", "scaled", "tnn", "irtnn"])
    complete = add_command("complete", "fill in the gaps of an image, video, cube or table")
    _add_fill_flags(complete, "fill")
    complete.add_argument("--denoise", action="store_true", help="as tfgd denoise")
    denoise = add_command("denoise", "remove the noise of an image, stack, cube or table")
    _add_fill_flags(denoise, "clean")
    denoise.set_defaults(denoise=True)
    robust = add_command("robust-pca", "split data into a low-rank part and outliers")
    _add_complete_inputs(robust)
    _add_solver_flags(robust, ["auto"])
    robust.add_argument(
        "--outliers", type=Path, metavar="FILE", help="write them, as an array, image or video"
    )
    robust.set_defaults(denoise=True)
    _add_compress_flags(add_command("compress", "store an array, image or video in fewer numbers"))
    _add_decompress_flags(add_command("decompress", "turn a compressed file back into an array"))
    add_command("demo", "solve a small synthetic problem")
    info = add_command("info", "list a file's variables and gaps, or show versions and threads")
    info.add_argument("input", type=Path, nargs="?", metavar="FILE", help="as for complete")
    _add_reading_flags(info, info)
    return parser


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _build_parser()
    arguments, rest = parser.parse_known_args(argv)
    # Before Python 3.13, argparse loses an optional positional that follows a flag.
    if arguments.command == "recover" and not arguments.y_file and rest and rest[0][:1] != "-":
        arguments.y_file = Path(rest.pop(0))
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    for flag, needed in ("subsample", "blur"), ("coils", "fourier"), ("centered", "fourier"):
        given = getattr(arguments, flag, None)
        if given is not None and given is not False and getattr(arguments, needed) is None:
            parser.error(f"argument --{flag}: expected --{needed} with it")
    for word in (marker for marker in arguments.missing if isinstance(marker, str)):
        if arguments.input and arguments.input.suffix.lower() not in TEXT_SUFFIXES:
            parser.error(
                f"argument --missing: got {word!r}; expected a number, or a colour as in 255,0,255"
            )
    arguments.line = shlex.join(["tfgd", *map(str, sys.argv[1:] if argv is None else argv)])
    return arguments
