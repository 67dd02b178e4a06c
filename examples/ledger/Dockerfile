# From the top of the repository: docker build -f examples/ledger/Dockerfile -t localhost/baxos-ledger:dev .
FROM debian:12-slim
RUN apt-get update \
 && apt-get install -y --no-install-recommends python3-grpc-tools python3-grpcio python3-protobuf \
 && rm -r /var/lib/apt/lists
WORKDIR /ledger
COPY proto/proto/app.proto proto/proto/commands.proto examples/ledger/*.py ./
USER 65532
CMD ["python3", "ledger.py"]
