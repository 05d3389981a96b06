"""Groups of commands that help with a mistyped one."""

from typing import Any

import click


class SuggestingGroup(click.Group):
    """click's own suggestions miss slips in short names, such as `sl` for `ls`."""

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        known = self.list_commands(ctx)
        if args[0] not in known and not args[0].startswith("-") and not ctx.resilient_parsing:
            from shoal._config.spelling import suggestion

            ctx.fail(f"No such command {args[0]!r}.{suggestion(args[0], known)}")
        return super().resolve_command(ctx, args)
