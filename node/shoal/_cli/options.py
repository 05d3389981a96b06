"""What several commands share: options, their types, and the class of command groups."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from shoal._config.location import find_repo
from shoal._defaults import TIMEOUT_SECONDS
from shoal._paths import from_local
from shoal._units import parse_duration, parse_size
from shoal.errors import InvalidInput

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

JSON_WANTED = "shoal.json"
_REPO = "shoal.repo"


class _ParsedType(click.ParamType[T]):
    def __init__(self, name: str, parse: Callable[[str], T]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> T:
        try:
            return self._parse(str(value))
        except InvalidInput as error:
            self.fail(str(error), param, ctx)


def _positive_duration(text: str) -> float:
    if not (seconds := parse_duration(text)):
        raise InvalidInput("it must be longer than zero.")
    return seconds


DURATION = _ParsedType("duration", _positive_duration)
SIZE = _ParsedType("size", parse_size)
PATH = click.Path(readable=False, allow_dash=True)


def _remember(key: str) -> Callable[[click.Context, click.Parameter, Any], None]:
    def callback(ctx: click.Context, param: click.Parameter, value: Any) -> None:
        if value not in (None, False):  # `--json pin ls` must not be undone by `ls`.
            ctx.meta[key] = value

    return callback


def repo_option(hidden: bool) -> Callable[[F], F]:
    return click.option(
        "--repo",
        type=click.Path(readable=False),
        metavar="DIR",
        expose_value=False,
        hidden=hidden,
        callback=_remember(_REPO),
        help="The node's folder. Default: SHOAL_REPO, or your data directory.",
    )


json_option = click.option(
    "--json",
    is_flag=True,
    expose_value=False,
    callback=_remember(JSON_WANTED),
    help="Print one JSON document.",
)


def reports(command: F) -> F:
    """For a command or a group that reports: --json, and --repo where people also type it."""
    return json_option(repo_option(hidden=True)(command))


def timeout_option(default: float = TIMEOUT_SECONDS) -> Callable[[F], F]:
    return click.option(
        "--timeout",
        type=DURATION,
        default=default,
        metavar="SECONDS",
        help=f"Give up after this long without progress. Default: {default:g}.",
    )


def fetches(command: F) -> F:
    """For a command that reads blocks which the node may not have."""
    peers_option = click.option(
        "--from",
        "peers",
        multiple=True,
        metavar="MULTIADDR|NAME",
        help="Ask this peer, besides any others. May be repeated.",
    )
    return peers_option(timeout_option()(command))


def reads(command: F) -> F:
    """For a command whose operation is a `Reading`: its target, --from and --timeout."""
    return click.argument("target", metavar="CID[/PATH]")(fetches(command))


def patterns_option(flag: str, help: str) -> Callable[[F], F]:
    return click.option(
        flag,
        multiple=True,
        metavar="PATTERN",
        callback=lambda ctx, param, patterns: [from_local(pattern) for pattern in patterns],
        help=f"{help} May be repeated.",
    )


def exclude_option(command: F) -> F:
    help = "Leave out what matches, as in .gitignore or .shoalignore."
    return patterns_option("--exclude", help)(command)


follow_symlinks_option = click.option(
    "-L", "--follow-symlinks", is_flag=True, help="Store what symlinks lead to."
)


def selects_files(command: F) -> F:
    """For a command that adds a folder."""
    hidden = click.option("--hidden", is_flag=True, help="Include a folder's dotfiles.")
    return hidden(follow_symlinks_option(exclude_option(command)))


ttl_option = click.option(
    "--ttl", type=DURATION, help="Let the pin lapse after this long, such as 12h or 30d."
)
copies_option = click.option(
    "--copies",
    type=click.IntRange(0),
    metavar="N",
    help="Keep N copies on members that offer space.",
)
force_option = click.option("-f", "--force", is_flag=True, help="Replace what is there already.")


def chosen_repo() -> str:
    return find_repo(click.get_current_context().meta.get(_REPO))


def json_wanted() -> bool:
    return bool(click.get_current_context().meta.get(JSON_WANTED))


class SuggestingGroup(click.Group):
    """click's own suggestions miss slips in short names, such as `sl` for `ls`."""

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        known = self.list_commands(ctx)
        if args[0] not in known and not args[0].startswith("-") and not ctx.resilient_parsing:
            from shoal._config.spelling import suggestion

            ctx.fail(f"No such command {args[0]!r}.{suggestion(args[0], known)}")
        return super().resolve_command(ctx, args)


def group(function: Callable[[], None]) -> click.Group:
    """Makes a command that has subcommands, such as `pin`."""
    return click.group(cls=SuggestingGroup)(reports(function))


def _refuse_relay(context: click.Context, parameter: click.Parameter, value: str | None) -> None:
    if value is not None:
        raise click.UsageError(
            "--relay is for the machine that has the data: give it to its `shoal daemon` or "
            "`shoal share`. Its invite then names the relay."
        )


refuses_relay = click.option("--relay", hidden=True, expose_value=False, callback=_refuse_relay)


def _refuse_empty(context: click.Context, parameter: click.Parameter, value: str | None) -> object:
    if value is not None and not value.strip():
        raise click.BadParameter("the invite is empty. Did `shoal invite` fail?")
    return value


def join_option(help: str) -> Callable[[F], F]:
    return click.option("--join", metavar="INVITE", callback=_refuse_empty, help=help)
