import pytest

from shoal._files.importing.options import ImportOptions


@pytest.fixture
async def core(make_core):
    return await make_core()


@pytest.fixture
async def other(make_core, core):
    """A second node, connected to `core`."""
    return await make_core(bootstrap=[core])


@pytest.fixture
def put(core):
    """Adds to `core`, with options as the command takes them, and gives the CID."""

    async def put(source, **options):
        return (await core.importer.add(source, ImportOptions.parse(core.settings, **options))).cid

    return put
