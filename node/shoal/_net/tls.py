"""TLS under a WebSocket or HTTP. It proves a host name; Noise and hashes prove all else."""

import ssl

from shoal.errors import InvalidInput


def client_context() -> ssl.SSLContext:
    """Trusts the system's authorities, or those in the file that SSL_CERT_FILE names."""
    context = ssl.create_default_context()
    context.set_alpn_protocols(["http/1.1"])
    return context


def server_context(certificate: str, key: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # Without a password, OpenSSL would stop to ask the terminal for one.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InvalidInput(
            f"cannot use the TLS certificate {certificate} with the key {key or certificate}: "
            f"{error.strerror}. Both must be readable PEM files, the key without a password."
        ) from None
    return context


def describe_failure(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its TLS certificate is not trusted: {error.verify_message.rstrip('.')}"
    return f"its TLS handshake failed: {(error.reason or str(error)).lower().replace('_', ' ')}"
