"""A ledger that Baxos replicates. It keeps balances in memory, and knows nothing of disks or other members.

Commands: `deposit ACCOUNT AMOUNT` and `transfer FROM TO AMOUNT`. Query: `balance ACCOUNT`.
"""

import json
import os
import signal
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any

import grpc

import protos

app = protos.messages("app.proto")

CHUNK_BYTES = 1 << 20
MAX_DIGITS = 18


def run(balances: dict[str, int], command: bytes) -> str:
    """Never raises: a command that did would do so on every member, and again on every replay."""
    *words, amount = command.decode(errors="replace").split() or [""]
    if not (amount.isascii() and amount.isdigit() and len(amount) <= MAX_DIGITS):
        return "error: a command ends with a whole amount"
    match words:
        case ["deposit", target]:
            pass
        case ["transfer", source, target]:
            if balances.get(source, 0) < int(amount):
                return f"error: {source} has too little"
            balances[source] = balances.get(source, 0) - int(amount)
        case _:
            return "error: expected deposit ACCOUNT AMOUNT or transfer FROM TO AMOUNT"
    balances[target] = balances.get(target, 0) + int(amount)
    return f"{target} has {balances[target]}"


def answer(balances: dict[str, int], query: bytes) -> str:
    match query.decode(errors="replace").split():
        case ["balance", account]:
            return f"{account} has {balances.get(account, 0)}"
        case _:
            return "error: expected balance ACCOUNT"


class Application:
    """The service of app.proto. The lock keeps the balances and the position in step."""

    def __init__(self) -> None:
        self.lock = Lock()
        self.balances: dict[str, int] = {}
        self.position = 0

    def apply(self, request: Any, context: grpc.ServicerContext) -> Any:
        with self.lock:
            if request.position != self.position:
                context.abort(grpc.StatusCode.FAILED_PRECONDITION, f"the ledger is at position {self.position}")
            results = [run(self.balances, command.data).encode() for command in request.commands]
            self.position += len(results)
            return app.Results(results=results, position=self.position)

    def query(self, request: Any, _: grpc.ServicerContext) -> Any:
        with self.lock:
            results = [answer(self.balances, query).encode() for query in request.queries]
            return app.Results(results=results, position=self.position)

    def snapshot(self, _request: Any, _: grpc.ServicerContext) -> Iterator[Any]:
        with self.lock:
            data, position = json.dumps(self.balances, sort_keys=True).encode(), self.position
        for start in range(0, len(data), CHUNK_BYTES):
            yield app.Chunk(data=data[start : start + CHUNK_BYTES], position=position)

    def restore(self, stream: Iterator[Any], _: grpc.ServicerContext) -> Any:
        chunks = list(stream)
        balances = json.loads(b"".join(chunk.data for chunk in chunks) or b"{}")
        with self.lock:
            self.balances, self.position = balances, chunks[0].position
            return app.Position(position=self.position)

    def get_position(self, _request: Any, _: grpc.ServicerContext) -> Any:
        with self.lock:
            return app.Position(position=self.position)


def main() -> None:
    ledger = Application()
    methods = {
        name: handler(method, request.FromString, lambda response: response.SerializeToString())
        for name, handler, method, request in [
            ("Apply", grpc.unary_unary_rpc_method_handler, ledger.apply, app.ApplyRequest),
            ("Query", grpc.unary_unary_rpc_method_handler, ledger.query, app.QueryRequest),
            ("Snapshot", grpc.unary_stream_rpc_method_handler, ledger.snapshot, app.SnapshotRequest),
            ("Restore", grpc.stream_unary_rpc_method_handler, ledger.restore, app.Chunk),
            ("GetPosition", grpc.unary_unary_rpc_method_handler, ledger.get_position, app.PositionRequest),
        ]
    }
    service = grpc.method_handlers_generic_handler("baxos.app.v1.Application", methods)
    server = grpc.server(ThreadPoolExecutor(max_workers=8), [service])
    server.add_insecure_port(os.environ["BAXOS_APP_ADDRESS"])
    server.start()
    # The first process of a container ignores SIGTERM unless it has a handler.
    signal.signal(signal.SIGTERM, lambda *_: server.stop(0))
    server.wait_for_termination()


if __name__ == "__main__":
    main()
