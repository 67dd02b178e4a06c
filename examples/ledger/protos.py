"""Compiles the .proto files beside this one when they are needed, so that the example has no build step."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

from google.protobuf import descriptor_pb2, message_factory
from grpc_tools import protoc


def messages(name: str) -> SimpleNamespace:
    """The message classes of one file, by their short names."""
    with tempfile.TemporaryDirectory() as directory:
        compiled = Path(directory, "compiled")
        if protoc.main(["protoc", f"-I{Path(__file__).parent}", f"-o{compiled}", name]) != 0:
            raise SystemExit(f"cannot compile {name}")
        files = descriptor_pb2.FileDescriptorSet.FromString(compiled.read_bytes()).file
    classes = message_factory.GetMessages(list(files))
    return SimpleNamespace(**{full_name.rpartition(".")[2]: kind for full_name, kind in classes.items()})
