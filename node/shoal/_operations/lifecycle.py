"""Ending the node."""

from shoal._http.control.wire import Document
from shoal._operations.call import Call
from shoal._operations.table import operation
from shoal._platform.process import describe_process


@operation("stop")
async def stop(call: Call) -> Document:
    """Returns at once. `process` is the one that will exit, where the node is all that it runs."""
    call.station.stop_requested.set()
    return {"process": describe_process() if call.station.owns_process else None}
