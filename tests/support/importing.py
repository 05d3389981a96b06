"""Import options, as an operation would choose them."""

from shoal._files.importing.options import ImportOptions


def import_options(settings, profile=None, hash=None, chunker=None, max_links=None, **flags):
    return ImportOptions(**flags).with_profile(settings, profile, hash, chunker, max_links)
