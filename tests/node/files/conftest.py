import pytest

from tests.support.importing import import_options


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
        return (await core.importer.add(source, import_options(core.settings, **options))).cid

    return put
