#!/usr/bin/env python3
"""Writes the package's `_pb.py` and `_pb.pyi` from the .proto files. `--check` only compares.

The modules that protoc writes work only with a protobuf as new as that protoc, and they clash with
a user's own copy of the same messages. So `_pb.py` holds just the descriptors, and builds its
classes from them, in a pool of its own, with whichever protobuf is installed.
"""

import base64
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from pathlib import Path

from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field

TOOLS = Path(__file__).resolve().parent
PROTO = TOOLS.parents[2] / "proto"
PACKAGE = TOOLS.parent / "src" / "sennitdb"
FILES = [
    *(f"sennitdb/v1/{name}.proto" for name in ["database", "admin", "cluster", "graph"]),
    "status.proto",
]

HEADER = '"""The messages of the wire. Written by tools/generate.py: do not edit."""\n'
MODULE = '''
import base64

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_DESCRIPTORS = """
{descriptors}
"""

_pool = descriptor_pool.DescriptorPool()
for _file in descriptor_pb2.FileDescriptorSet.FromString(base64.b64decode(_DESCRIPTORS)).file:
    _added = _pool.AddSerializedFile(_file.SerializeToString())
    for _name, _message in _added.message_types_by_name.items():
        globals()[_name] = message_factory.GetMessageClass(_message)
    for _name, _enum in _added.enum_types_by_name.items():
        globals()[_name] = _enum
'''
STUB_IMPORTS = """
from collections.abc import Iterable, Mapping

from google.protobuf.descriptor import EnumDescriptor
from google.protobuf.internal.containers import RepeatedCompositeFieldContainer as _Messages
from google.protobuf.internal.containers import RepeatedScalarFieldContainer as _Scalars
from google.protobuf.message import Message
"""
SCALARS = {
    Field.TYPE_BOOL: "bool",
    Field.TYPE_BYTES: "bytes",
    Field.TYPE_STRING: "str",
    Field.TYPE_DOUBLE: "float",
    Field.TYPE_FLOAT: "float",
}


def compile_protos() -> FileDescriptorSet:
    with tempfile.NamedTemporaryFile() as out:
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTO}", f"-I{TOOLS}"]
        subprocess.run([*protoc, f"--descriptor_set_out={out.name}", *FILES], check=True)
        return FileDescriptorSet.FromString(out.read())


def types_of(field: Field, message: DescriptorProto) -> tuple[str, str]:
    """The field's type as an attribute, and as an argument of the constructor."""
    is_message = field.type == Field.TYPE_MESSAGE
    name = field.type_name.rpartition(".")[2] if is_message else SCALARS.get(field.type, "int")
    for entry in message.nested_type:
        if entry.name == name and entry.options.map_entry:
            mapping = f"Mapping[{', '.join(types_of(part, entry)[0] for part in entry.field)}]"
            return mapping, mapping
    if field.label == Field.LABEL_REPEATED:
        return f"{'_Messages' if is_message else '_Scalars'}[{name}]", f"Iterable[{name}]"
    return name, name


def stub_lines(files: FileDescriptorSet) -> Iterator[str]:
    for file in files.file:
        for enum in file.enum_type:
            yield f"\n{enum.name}: EnumDescriptor"
        for message in file.message_type:
            fields = [(field.name, *types_of(field, message)) for field in message.field]
            arguments = [f"{name}: {given} | None = ..." for name, _, given in fields]
            signature = ", ".join(["self", "*", *arguments] if arguments else ["self"])
            yield f"\nclass {message.name}(Message):"
            yield from (f"    {name}: {held}" for name, held, _ in fields)
            yield f"    def __init__({signature}) -> None: ..."


def main() -> None:
    files = compile_protos()
    descriptors = textwrap.fill(base64.b64encode(files.SerializeToString()).decode(), 96)
    texts = {
        PACKAGE / "_pb.py": HEADER + MODULE.format(descriptors=descriptors),
        PACKAGE / "_pb.pyi": HEADER + STUB_IMPORTS + "\n".join(stub_lines(files)) + "\n",
    }
    for path, text in texts.items():
        if sys.argv[1:] != ["--check"]:
            path.write_text(text)
        elif path.read_text() != text:
            sys.exit(f"error: {path.name} is out of date: run client/python/tools/generate.py")


if __name__ == "__main__":
    main()
