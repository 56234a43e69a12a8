"""The `tfgd` command. This package is internal: docs/command.md says what is stable."""

from collections.abc import Sequence

from tfgd.cli import complete, compress, demo, info, recover
from tfgd.cli.arguments import parse_arguments
from tfgd.cli.console import EXIT_FAILED, EXIT_INTERRUPTED, Console

_COMMANDS = {
    "recover": recover.run,
    "complete": complete.run,
    "denoise": complete.run,
    "robust-pca": complete.run,
    "compress": compress.compress,
    "decompress": compress.decompress,
    "demo": demo.run,
    "info": info.run,
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse_arguments(argv)
    console = Console(as_json=arguments.json)
    try:
        with console.catching_warnings():
            return _COMMANDS[arguments.command](arguments, console)
    except KeyboardInterrupt:
        console.fail("interrupted before a result was written")
        return EXIT_INTERRUPTED
    except (ValueError, TypeError, MemoryError, OSError, ImportError, ArithmeticError) as error:
        console.fail(str(error) or type(error).__name__)
        return EXIT_FAILED
