"""name and key."""

import click

from shoal._cli import options
from shoal._cli.options import DURATION, PATH
from shoal._cli.output import note, report, table
from shoal._cli.run import run, run_to_file
from shoal._defaults import SELF
from shoal._operations import names
from shoal._platform.pipes import reading


@options.group
def name() -> None:
    """Give changing content a name that stays the same (IPNS).

    /ipns/NAME works wherever a CID does.

    \b
    Example:
      shoal name publish CID
    """


@name.command()
@click.argument("target", metavar="CID[/PATH]")
@click.option("--key", default=SELF, metavar="NAME", help="Default: the node's own key.")
@click.option("--lifetime", type=DURATION, help="How long the record is valid. Default: 48h.")
@click.option("--ttl", type=DURATION, help="How long others may cache it. Default: 5m.")
@options.timeout_option()
@options.reports
def publish(
    target: str, key: str, lifetime: float | None, ttl: float | None, timeout: float
) -> None:
    """Point a name at a CID, and return once peers hold the record.

    \b
    Example:
      shoal name publish "$(shoal add site/)" --key blog
    """
    published = run(names.PublishName(target, key, lifetime, ttl, timeout))
    report(published, [f"/ipns/{published['name']}"])
    if not published["peers"] and "warnings" not in published:  # An older daemon sends none.
        note("shoal: no peer holds the record yet. The daemon sends it once one appears.")


@name.command()
@click.argument("name")
@options.timeout_option()
@options.reports
def resolve(name: str, timeout: float) -> None:
    """Print what an IPNS name, or a domain with a DNSLink, points at.

    \b
    Example:
      shoal name resolve docs.example.com
    """
    resolved = run(names.ResolveName(name, timeout))
    report(resolved, [resolved["value"]])


@options.group
def key() -> None:
    """Manage the keys behind IPNS names.

    \b
    Example:
      shoal key gen blog
    """


@key.command("list")
@options.reports
def key_list() -> None:
    """List the keys, each with its IPNS name.

    \b
    Example:
      shoal key list
    """
    listed = run(names.ListKeys())
    report(listed, table(("key", "name"), ((k["key"], k["name"]) for k in listed["keys"])))


key.add_command(key_list, "ls")


@key.command("gen")
@click.argument("key")
@options.reports
def key_gen(key: str) -> None:
    """Make a key, and print its IPNS name.

    \b
    Example:
      shoal key gen blog
    """
    _report_key(run(names.GenerateKey(key)))


@key.command("rm")
@click.argument("key")
@options.reports
def key_rm(key: str) -> None:
    """Delete a key. Without a copy, its name can never be updated again.

    \b
    Example:
      shoal key rm blog
    """
    _report_key(run(names.RemoveKey(key)))


@key.command("rename")
@click.argument("old")
@click.argument("new")
@options.reports
def key_rename(old: str, new: str) -> None:
    """Call a key something else. Its IPNS name stays.

    \b
    Example:
      shoal key rename blog journal
    """
    _report_key(run(names.RenameKey(old, new)))


@key.command("export")
@click.argument("key")
@click.option("-o", "--output", type=PATH, default="-", help="The file. Default: stdout.")
@options.force_option
@options.reports
def key_export(key: str, output: str, force: bool) -> None:
    """Write a private key, in the form that `ipfs key import` reads.

    \b
    Example:
      shoal key export blog -o blog.key
    """
    run_to_file(names.ExportKey(key), output, force, secret=True)


@key.command("import")
@click.argument("key")
@click.argument("file", type=PATH)
@options.reports
def key_import(key: str, file: str) -> None:
    """Read an Ed25519 private key that Shoal or Kubo exported.

    Only Ed25519 keys can be imported, not RSA, ECDSA or secp256k1. An existing key is never
    replaced.

    \b
    Example:
      shoal key import blog blog.key
    """
    with reading(file) as source:
        _report_key(run(names.ImportKey(key), source=source))


def _report_key(result: names.KeyInfo) -> None:
    report(result, [result["name"]])
