"""The secrets behind the two HTTP ports. They differ, since only one may name local files."""

import secrets
from pathlib import Path

from shoal._store.disk.disk import replace_file

GATEWAY_TOKEN_FILE = "gateway.token"


def token_in(path: Path) -> str:
    """Made on first use, for its owner's eyes only. To change one, delete it and restart."""
    if path.exists() and (token := path.read_text(errors="replace").strip()):
        path.chmod(0o600)
        return token
    token = secrets.token_urlsafe(32)
    replace_file(path, f"{token}\n".encode())
    return token
