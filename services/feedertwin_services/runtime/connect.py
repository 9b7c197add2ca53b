"""A client of the platform that the settings describe."""

import grpc

from feedertwin.api.client import Client
from feedertwin_services.runtime.settings import SERVICES, Settings


def connect(settings: Settings) -> Client:
    credentials = None
    if settings.tls or settings.ca_file or settings.client_cert_file or settings.tls_cert_file:
        # Beside the services, their own certificate is trusted if no authority is named.
        trusted = settings.read("ca_file") or (None if settings.tls else settings.read("tls_cert_file"))
        own = settings.read("client_key_file"), settings.read("client_cert_file")
        credentials = grpc.ssl_channel_credentials(trusted, *own)
    addresses = {service: settings.address(service) for service in SERVICES}
    timeout_s = settings.study_timeout_s + 10
    return Client(addresses=addresses, token=settings.token, credentials=credentials, timeout_s=timeout_s)
