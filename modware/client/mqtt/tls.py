"""TLS towards the broker."""

import ssl

from modware.client.mqtt.settings import MqttSettings
from modware.errors import SetupError
from modware.runtime import files

_VERSIONS = {"tlsv1.2": ssl.TLSVersion.TLSv1_2, "tlsv1.3": ssl.TLSVersion.TLSv1_3}


def context_for(settings: MqttSettings) -> ssl.SSLContext | None:
    """None without TLS. Blocks."""
    authority, certificate, key = settings.ca_cert_path, settings.cert_path, settings.key_path
    if authority is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = _VERSIONS[settings.tls_version]
    context.check_hostname = settings.verify  # the chain is verified either way
    try:
        context.load_verify_locations(files.require_small(authority))
    except ssl.SSLError:
        raise SetupError(
            "bad_certificate", f"{authority} holds no certificate; give the broker's CA, as PEM"
        ) from None
    if certificate and key:
        try:
            # With no password at all, OpenSSL would wait for one at the terminal.
            context.load_cert_chain(
                files.require_small(certificate), files.require_small(key), password=""
            )
        except ssl.SSLError:
            raise SetupError(
                "bad_certificate",
                f"cannot use {certificate} with {key}; "
                "give a certificate and its own key, as PEM without a passphrase",
            ) from None
    return context
