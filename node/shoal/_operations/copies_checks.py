"""What `shoal doctor` says of the swarm's copies."""

from collections.abc import Iterator

from shoal._operations.types import CheckInfo, check
from shoal._replication.reports import CopiesSummary, OwnCopies
from shoal._units import format_count, format_size


def copies_checks(summary: CopiesSummary | None) -> Iterator[CheckInfo]:
    if summary:
        yield _shortage(summary)
        yield from _own(summary["here"])


def _shortage(summary: CopiesSummary) -> CheckInfo:
    holders, wanted = summary["holders"], format_count(summary["wanted"], "root")
    online = (
        f"{sum(it['online'] for it in holders)} of {format_count(len(holders), 'holder')} online"
    )
    if not summary["short"]:
        return check("copies", "ok", f"{wanted} with all their copies; {online}")
    worst = summary["shortest"][0]
    found = f"{summary['short']:,} of {wanted} short of copies"
    if summary["unavailable"]:
        found += f", {summary['unavailable']:,} with none online"
    advice = f"{worst['name'] or worst['cid']}: {worst['reason']}. See `shoal copies --short`."
    is_stuck = not worst["holders"] and worst["shortage"] not in ("copying", "superseded")
    return check("copies", "fail" if is_stuck else "warn", f"{found}; {online}", advice)


def _own(here: OwnCopies) -> Iterator[CheckInfo]:
    if failure := here["save_failure"]:
        yield check("offer", "fail", "wishes cannot be saved, so none is confirmed", failure)
    if here["damaged"]:
        found = f"damaged copies here: {here['damaged']:,}"
        yield check("offer", "warn", found, "They are healed from other holders. Check the disk.")
    if here["orphaned"]:
        found = f"copies here whose wish is unknown: {here['orphaned']:,}"
        advice = "`shoal copies --withdrawn` lists them. Each stays until `shoal copies set CID 0`."
        yield check("offer", "warn", found, advice)
    used = format_size(here["used"])
    if here["retiring"]:
        advice = "`shoal copies retire` says when it is safe to switch off; `--cancel` ends it."
        yield check("offer", "warn", f"retiring, with {used} of copies still here", advice)
    elif here["offer"]:
        zone = f", in the zone {here['zone']}" if here["zone"] else ""
        yield check("offer", "ok", f"{used} of {format_size(here['offer'])} used{zone}")
