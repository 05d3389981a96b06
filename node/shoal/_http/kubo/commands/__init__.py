"""The handlers of the API's commands."""

from shoal._http.kubo.commands import add, blocks, names, node, pins, read

ENDPOINTS = {
    path: endpoint
    for module in (add, blocks, names, node, pins, read)
    for path, endpoint in module.endpoints.items()
}
