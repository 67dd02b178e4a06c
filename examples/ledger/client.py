"""Sends one command or query to the ledger: python3 client.py localhost:2379 deposit alice 100"""

import sys
import time
import uuid

import grpc

import protos

commands = protos.messages("commands.proto")

ATTEMPTS = 10
RETRIED = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.RESOURCE_EXHAUSTED)


def send(address: str, text: str) -> str:
    if text.startswith("balance"):
        method, request, response = "Query", commands.QueryRequest(query=text.encode()), commands.QueryResponse
    else:
        # Every attempt carries the same id, so the command runs once, however many of them arrive.
        request = commands.SubmitRequest(command=text.encode(), request_id=uuid.uuid4().bytes)
        method, response = "Submit", commands.SubmitResponse
    for _ in range(ATTEMPTS):
        with grpc.insecure_channel(address) as channel:
            call = channel.unary_unary(f"/baxos.v1.Commands/{method}", response_deserializer=response.FromString)
            try:
                return str(call(request.SerializeToString(), timeout=15).result.decode())
            except grpc.RpcError as error:
                problem = f"error: {address}: {error.details()}"
                if error.code() not in RETRIED:
                    break
        time.sleep(1)
    return problem


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    result = send(sys.argv[1], " ".join(sys.argv[2:]))
    if result.startswith("error"):
        sys.exit(result)
    print(result)
