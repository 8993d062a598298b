"""gRPC's own health service on loopback, with a plain port and one for TLS. It prints the metadata of each call."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc


class PrintMetadata(grpc.ServerInterceptor):
    def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], grpc.RpcMethodHandler | None],
        details: grpc.HandlerCallDetails,
    ) -> grpc.RpcMethodHandler | None:
        print(dict(details.invocation_metadata), flush=True)
        return continuation(details)


def main(plain_port: str, tls_port: str, bare_port: str) -> None:
    servicer = health.HealthServicer()
    servicer.set("shop.Cart", health_pb2.HealthCheckResponse.SERVING)
    servicer.set("shop.Till", health_pb2.HealthCheckResponse.NOT_SERVING)
    servicer.set("x" * 300, health_pb2.HealthCheckResponse.SERVING)
    server = grpc.server(ThreadPoolExecutor(2), interceptors=[PrintMetadata()])
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    server.add_insecure_port(f"127.0.0.1:{plain_port}")
    pair = (Path("key.pem").read_bytes(), Path("ca.pem").read_bytes())
    server.add_secure_port(f"127.0.0.1:{tls_port}", grpc.ssl_server_credentials([pair]))
    server.start()

    without_health = grpc.server(ThreadPoolExecutor(1))
    without_health.add_insecure_port(f"127.0.0.1:{bare_port}")
    without_health.start()
    print("ready", flush=True)
    server.wait_for_termination()


main(*sys.argv[1:])
