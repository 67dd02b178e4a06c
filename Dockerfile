FROM docker.io/library/rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends iproute2
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked --package baxos && packaging/rootfs /rootfs target/release/baxos

# The binary, ip and tc for the shaper, and the libraries that they load. No shell.
FROM scratch
LABEL org.opencontainers.image.title=baxos org.opencontainers.image.licenses=Apache-2.0
COPY --from=build /rootfs /
ENV PATH=/usr/local/bin:/usr/sbin
USER 65532:65532
ENTRYPOINT ["baxos"]
